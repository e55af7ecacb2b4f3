// A background spellchecker that stands still while the user types.
import { readFile } from 'node:fs/promises';
import { AsyncLazy, Channel, PauseTokenSource, scope, sleep } from 'millrace';

const dictionary = new AsyncLazy(async ({ signal }) => {
  console.log('Loading the dictionary');
  const text = await readFile(new URL('words.txt', import.meta.url), { encoding: 'utf8', signal });
  return new Set(text.split(/\s+/));
});
const words = new Channel<string>({ capacity: Infinity });
const typing = new PauseTokenSource({ name: 'typing' });

async function checkWords(signal: AbortSignal): Promise<void> {
  // Each word is one run, so waiting for the next word does not hold up a pause.
  for await (const word of words.values({ signal })) {
    await typing.token.run(
      async ({ signal }) => {
        const known = await dictionary.get({ signal });
        await sleep(10, { signal }); // stands for a slow search for suggestions
        console.log(`  ${word}: ${known.has(word) ? 'ok' : 'misspelt'}`);
      },
      { signal },
    );
  }
}

async function type(text: string, signal: AbortSignal): Promise<void> {
  console.log('Pausing…');
  await typing.pause({ signal, timeout: 10_000 });
  console.log('Paused');
  for (const word of text.split(' ')) {
    await sleep(15, { signal });
    await words.send(word);
    console.log(`Typed ${word}`);
  }
  console.log('Resumed');
  typing.resume();
}

await scope(async (s) => {
  s.own(dictionary);
  void s.spawn(({ signal }) => checkWords(signal));
  for (const text of ['the watter runs from the river', 'and turns the mill weel']) {
    await type(text, s.signal);
    await sleep(25, { signal: s.signal });
  }
  words.close();
});
