// millrace on a runtime whose globals exist but throw when they are called, as in Next.js's edge runtime.
// Each test loads millrace in a realm of its own, because vitest itself needs a working `process`.
import { AsyncLocalStorage } from 'node:async_hooks';
import { fileURLToPath } from 'node:url';
import { runInNewContext } from 'node:vm';
import { build } from 'rolldown';
import { beforeAll, expect, it, vi } from 'vitest';
import type * as Main from '../../src/index.js';
import type * as Testing from '../../src/testing/index.js';
import { listenersOn } from '../support/async.js';

const source = (path: string): string => fileURLToPath(new URL(`../../src/${path}`, import.meta.url));

/** The code of each file of a CommonJS bundle of the entry points, by the file's path. */
const files = new Map<string, string>();

beforeAll(async () => {
  const { output } = await build({
    input: {
      main: source('index.ts'),
      register: source('debug/register.ts'),
      testing: source('testing/index.ts'),
      threads: source('threads/index.ts'),
    },
    external: ['fast-check'],
    resolve: { alias: { '#builtins': source('core/platform/builtins.ts') } },
    treeshake: false,
    output: { format: 'cjs' },
    write: false,
  });
  for (const file of output) if (file.type === 'chunk') files.set(`./${file.fileName}`, file.code);
});

function stub(): never {
  throw new Error('this runtime does not support that');
}

const stubsFor = (names: string) => Object.fromEntries(names.split(' ').map((name) => [name, stub]));

/** Loads the entry points in a realm where every optional global is a stub, except for those in `working`. */
function loadWith(working: object = {}) {
  const realm = {
    setTimeout,
    clearTimeout,
    performance,
    AbortController,
    process: stubsFor('getBuiltinModule emitWarning nextTick cwd hrtime uptime on off rawListeners'),
    ...stubsFor('MessageChannel setImmediate WeakRef FinalizationRegistry AsyncLocalStorage'),
    ...working,
  };
  const loaded = new Map<string, object>();
  function require(path: string): object {
    if (!loaded.has(path)) {
      loaded.set(path, {});
      runInNewContext(`(exports, require) => {${files.get(path)}\n}`, realm)(loaded.get(path), require);
    }
    return loaded.get(path)!;
  }
  require('./register.js');
  require('./threads.js');
  return { ...require('./main.js'), ...require('./testing.js') } as typeof Main & typeof Testing;
}

it('yields to timers from a loop that is always ready', async () => {
  const { Semaphore } = loadWith();
  const semaphore = new Semaphore(1);
  const timer = vi.fn();
  setTimeout(timer, 1);
  for (let round = 0; round < 1_000_000 && timer.mock.calls.length === 0; round++)
    await semaphore.run(() => {});
  expect(timer).toHaveBeenCalledOnce();
});

it('batches the calls of one turn of the event loop', async () => {
  const { Batcher } = loadWith();
  const batcher = new Batcher((inputs: string[]) => inputs.map(() => inputs.join()));
  expect(await Promise.all([batcher.call('a'), batcher.call('b')])).toEqual(['a,b', 'a,b']);
});

it('prints warnings on the console', async () => {
  const warn = vi.fn();
  const { actor, Channel } = loadWith({ console: { warn } });
  new Channel({ capcity: 1 } as never).close();
  await actor({ *events() {} }).events();
  expect(warn.mock.calls).toEqual([
    [expect.stringContaining('"capcity"')],
    [expect.stringContaining('the generator method "events"')],
  ]);
});

it.each([{ WeakRef }, { FinalizationRegistry }])(
  "leaves no listener on a caller's signal if, of the weak references, only %o works",
  async (working) => {
    const { Mutex } = loadWith(working);
    const { signal } = new AbortController();
    const given = await new Mutex().run((context) => context.signal, { signal });
    expect([given.aborted, listenersOn(signal)]).toEqual([false, 0]);
  },
);

it("runs a queued task in its caller's context, if `AsyncLocalStorage` is a global", async () => {
  const { sleep, TaskQueue } = loadWith({ AsyncLocalStorage });
  const storage = new AsyncLocalStorage<string>();
  const queue = new TaskQueue({ concurrency: 1 });
  const readStore = () => sleep(1).then(() => storage.getStore());
  const stores = ['a', 'b'].map((store) => storage.run(store, () => queue.run(readStore)));
  expect(await Promise.all(stores)).toEqual(['a', 'b']);
});

it('finds and reports a race with `explore`', async () => {
  const { explore } = loadWith({ AbortSignal: class {}, performance: { now: () => performance.now() } });
  const exploration = explore(
    async (t) => {
      const winner = await Promise.race(['a', 'b'].map((name) => t.yield().then(() => name)));
      if (winner !== 'a') throw new Error(`${winner} won`);
    },
    { seed: 1 },
  );
  await expect(exploration).rejects.toMatchObject({ code: 'ERR_EXPLORE', cause: { message: 'b won' } });
});
