// A search box that shows an actor's state. Start it with `npx vite examples/search-box`.
import { actor, type ActorRef, controlOf, type Watchable } from 'millrace';
import { StrictMode, useEffect, useState, useSyncExternalStore } from 'react';
import { createRoot } from 'react-dom/client';
import { Search, type View } from './search.js';

interface Session {
  readonly search: ActorRef<Search>;
  readonly view: Watchable<View>;
}

function App() {
  const [session, setSession] = useState<Session>();
  // StrictMode runs an effect, cleans it up and runs it again. A stopped actor cannot be started again, so the effect
  // that stops the actor must also be what creates it.
  useEffect(() => {
    const search = actor<Search>((context) => new Search(context));
    let isMounted = true;
    void search.view().then((view) => isMounted && setSession({ search, view }));
    return () => {
      isMounted = false;
      void controlOf(search).stop();
    };
  }, []);
  return session && <SearchBox {...session} />;
}

function SearchBox({ search, view }: Session) {
  const { query, status, words } = useSyncExternalStore(view.subscribe, view.get);
  const messages = {
    idle: 'Type the name of a fruit',
    searching: `Searching for ${query}`,
    done: `${words.length} found for ${query}`,
    failed: `The search for ${query} failed`,
  };
  return (
    <main>
      <input type="search" aria-label="Fruit" onChange={(event) => void search.type(event.target.value)} />
      <p role="status">{messages[status]}</p>
      <ul>
        {words.map((word) => (
          <li key={word}>{word}</li>
        ))}
      </ul>
    </main>
  );
}

createRoot(document.getElementById('root')!).render(
  <StrictMode>
    <App />
  </StrictMode>,
);
