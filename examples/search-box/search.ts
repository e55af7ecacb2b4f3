// The state of the search box, as an actor. It knows nothing of React.
import { type ActorContext, Debouncer, type TaskContext, Watch, type Watchable } from 'millrace';

export interface View {
  readonly query: string;
  readonly status: 'idle' | 'searching' | 'done' | 'failed';
  readonly words: readonly string[];
}

export class Search {
  readonly #view = new Watch<View>({ query: '', status: 'idle', words: [] });
  readonly #requests: Debouncer<'words', void>;
  readonly #context: ActorContext<Search>;

  constructor(context: ActorContext<Search>) {
    this.#requests = context.own(new Debouncer({ delay: 150 }));
    this.#context = context;
  }

  view(): Watchable<View> {
    return this.#view;
  }

  /** The request is spawned and not awaited. Otherwise the next keystroke would wait in the mailbox behind it. */
  type(query: string): void {
    this.#view.set({ query, status: query === '' ? 'idle' : 'searching', words: [] });
    // An empty query needs no request, but it still has to replace the one before it.
    const task = (context: TaskContext) => (query === '' ? undefined : this.#search(query, context));
    void this.#context.spawn(({ signal }) => this.#requests.run('words', task, { signal }));
  }

  /** An answer can reach the mailbox just behind a newer keystroke. Such an answer is stale. */
  show(answer: View): void {
    if (answer.query === this.#view.get().query) this.#view.set(answer);
  }

  async #search(query: string, { signal }: TaskContext): Promise<void> {
    const words = await fetchWords(query, signal).catch(() => undefined);
    // A request that a newer keystroke has aborted is not a failed search.
    signal.throwIfAborted();
    await this.#context.self.show({
      query,
      status: words === undefined ? 'failed' : 'done',
      words: words ?? [],
    });
  }
}

async function fetchWords(query: string, signal: AbortSignal): Promise<string[]> {
  const response = await fetch(`/words?${new URLSearchParams({ query })}`, { signal });
  if (!response.ok) throw new Error(`the server answered with ${response.status}`);
  return response.json();
}
