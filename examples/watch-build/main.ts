// Runs a command on each file of a folder when that file changes: `main.ts src node --check`.
import { once } from 'node:events';
import { statSync, watch } from 'node:fs';
import { join } from 'node:path';
import { abortable, Debouncer, scope, Semaphore, type TaskContext } from 'millrace';
import { runChild } from './child.js';

const [folder, command, ...args] = process.argv.slice(2);
if (
  folder === undefined ||
  command === undefined ||
  !statSync(folder, { throwIfNoEntry: false })?.isDirectory()
) {
  console.error('usage: main.ts <folder> <command> [argument]...');
  process.exit(2);
}

const children = new Semaphore(2);

const build = async (name: string, { signal }: TaskContext): Promise<void> => {
  // `children.run` would reject as soon as the signal aborts, while the child is still dying, and the file's next build
  // could then start too early. With `acquire`, this function returns only when its child has gone.
  using _permit = await children.acquire({ signal });
  const path = join(folder, name);
  try {
    if (!statSync(path, { throwIfNoEntry: false })?.isFile()) return;
    console.log(`building ${name}`);
    await runChild(command, [...args, path], signal);
    console.log(`built ${name}`);
  } catch (error) {
    console.log(signal.aborted ? `cancelled ${name}` : `failed ${name}: ${(error as Error).message}`);
  }
};

await scope(async (s) => {
  for (const name of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(name, () => s.cancel());

  // An editor's save causes several events, which the delay turns into one build. A later event restarts that build.
  const builds = s.own(new Debouncer<string, void>({ delay: 100 }));
  const watcher = watch(folder, { signal: s.signal }, (_event, name) => {
    if (name === null) return;
    // Ctrl-C aborts every call's signal, and so every build. The scope then waits for the builds as it disposes `builds`.
    void s.spawn(({ signal }) => builds.run(name, (context) => build(name, context), { signal }));
  });
  console.log(`watching ${folder}`);
  // This rejects if the watcher fails.
  await abortable(once(watcher, 'close'), s.signal);
});
console.log('stopped');
