// Loading the source for the first time can take longer than a hook may, so it is done here.
import 'millrace';
import type * as Millrace from 'millrace';
import type * as Debug from 'millrace/debug';
import { afterEach, beforeEach, describe, expect, it, vi } from 'vitest';

let m: typeof Millrace;
let debug: typeof Debug;
let warnings: string[];

const nothing = () => {};
const same = <T>(item: T) => item;
/** Hides a mistake from the compiler, which a JavaScript user does not have. */
const loose = (options: unknown) => options as never;

beforeEach(async () => {
  // Each warning is raised only once, so every test needs a copy of millrace that has raised none.
  vi.resetModules();
  m = await import('millrace');
  debug = await import('millrace/debug');
  warnings = [];
  vi.spyOn(process, 'emitWarning').mockImplementation((message) => void warnings.push(String(message)));
});

afterEach(() => void vi.unstubAllGlobals());

describe('a mistaken option', () => {
  it.each(['concurency', 'concurrrency', 'concurrensy', 'concurrnecy', 'Concurrency', 'maxConcurrent'])(
    '%s gets the suggestion concurrency',
    (key) => {
      new m.TaskQueue({ [key]: 3 });
      expect(warnings).toEqual([`"${key}" is not an option of new TaskQueue. Use "concurrency" instead.`]);
    },
  );

  it.each<[string, string, (options: never) => unknown]>([
    ['intervalCap', 'Use "rateLimiter"', (options) => new m.TaskQueue(options)],
    ['runTimeout', 'a call such as run', (options) => new m.TaskQueue(options)],
    ['max_waiting', 'Use "maxWaiting"', (options) => new m.Mutex(options)],
    ['idleTimeoutMillis', 'Use "idleTimeout"', (options) => new m.Pool(nothing, options)],
    ['rateLimiter', 'Use "rate"', (options) => new m.KeyedLimiter(options)],
    ['equal', 'Use "equals"', (options) => new m.Watch(0, options)],
    ['maxWait', 'Use "maxDelay"', (options) => new m.Debouncer(options)],
    ['stager', 'Use "stagger"', (options) => m.firstSuccess([nothing], options)],
    ['retries', 'Use "attempts"', (options) => m.retry(nothing, options)],
    ['timeoutMs', 'Use "timeout"', (options) => m.retry(nothing, options)],
    ['inital', 'Use "initial"', (backoff) => m.retry(nothing, { backoff })],
    ['maxRestarts', 'supervise()', (options) => m.actor({}, options)],
    ['timeout', 'Use "gracePeriod"', (options) => m.controlOf(m.actor({})).stop(options)],
    ['capcity', 'Use "capacity"', (options) => new m.Broadcast().subscribe(options)],
    ['concurrency', 'a stage such as map', (options) => m.pipeline([1], options).toArray()],
    ['attempts', 'Use "retry"', (options) => m.pipeline([1]).forEach(same, options)],
    ['retries', 'Use "attempts"', (retry) => m.pipeline([1]).forEach(same, { retry })],
    ['concurency', 'Use "concurrency"', (options) => m.mapAll([1], same, options)],
    [
      'numRuns',
      'Use "runs"',
      async (options) => (await import('millrace/testing')).explore(nothing, options),
    ],
  ])('%s raises one warning, which says: %s', async (key, advice, use) => {
    await use(loose({ [key]: 3 }));
    await use(loose({ [key]: 4 }));
    expect(warnings).toHaveLength(1);
    expect(warnings[0]).toContain(`"${key}"`);
    expect(warnings[0]).toContain(advice);
  });

  it('raises one warning although subscribe hands its options to a Channel', () => {
    new m.Broadcast().subscribe(loose({ capcity: 1 }));
    expect(warnings).toHaveLength(1);
  });

  it('is found among unrelated keys, if it is misspelt', () => {
    new m.TaskQueue(loose({ url: '/', concurency: 2 }));
    expect(warnings).toHaveLength(1);
  });

  it('goes to the console where there is no emitWarning', () => {
    const warn = vi.spyOn(console, 'warn').mockImplementation(nothing);
    vi.stubGlobal('process', {});
    new m.Channel(loose({ capcity: 1 }));
    vi.unstubAllGlobals();
    expect(warn.mock.calls).toEqual([[expect.stringContaining('"capcity"')]]);
  });

  it('never makes a call throw', () => {
    const fail = () => {
      throw new Error('not allowed');
    };
    vi.spyOn(process, 'emitWarning').mockImplementation(fail);
    expect(new m.Channel(loose({ capacity: 2, timeout: 1 })).stats().capacity).toBe(2);
    new m.Channel(Object.defineProperty({}, 'capcity', { enumerable: true, get: fail }));
    new m.Channel(new Proxy({}, { ownKeys: fail }));
  });
});

describe.each<[string, string, (options: never) => Promise<unknown>]>([
  [
    'runTimeout',
    'the constructor of a SingleFlight',
    (options) => new m.SingleFlight().run(1, nothing, options),
  ],
  ['runTimeout', 'a Batcher', (options) => new m.Batcher(same).call(1, options)],
  ['waitTimeout', 'Use "timeout"', (options) => new m.Channel({ capacity: 1 }).send(1, options)],
  ['weight', "a semaphore's", (options) => new m.Mutex().run(nothing, options)],
  ['timeoutMs', 'Use "timeout"', (options) => new m.ActiveObject(same).ask(1, options)],
])('%s given to a call, where the advice is: %s', (key, advice, call) => {
  it('raises a warning while diagnostics are on', async () => {
    using _ = debug.enableDiagnostics();
    await call(loose({ [key]: 1000 }));
    expect(warnings).toEqual([expect.stringContaining(advice)]);
  });

  it('is not checked once diagnostics are off', async () => {
    debug.enableDiagnostics()[Symbol.dispose]();
    const ownKeys = vi.fn(Reflect.ownKeys);
    await call(loose(new Proxy({ [key]: 1000 }, { ownKeys })));
    expect(ownKeys).not.toHaveBeenCalled();
  });
});

describe('no warning is raised for', () => {
  /** Passes `options` to functions that between them know most of our options. */
  async function useEverywhere(options: object) {
    using _ = debug.enableDiagnostics();
    await m.sleep(0, options);
    await m.retry(nothing, options);
    await m.scope(nothing, options);
    await m.pipeline([1], options).toArray();
    await new m.Semaphore(1).run(nothing, options);
    await new m.Channel({ capacity: 1 }).send(1, options);
    expect(warnings).toEqual([]);
  }
  const { signal } = new AbortController();

  it.each<RequestInit>([
    { method: 'POST', headers: {}, body: '', redirect: 'error', keepalive: true, window: null, signal },
    { mode: 'cors', signal },
    loose({ priority: 'high', signal }),
  ])('the RequestInit %j', useEverywhere);

  it('a context, or a copy of a context', async () => {
    const use = async (context: Millrace.TaskContext) => {
      await useEverywhere(context);
      await useEverywhere({ ...context, signal: context.signal });
    };
    await m.retry(use, { attempts: 1 });
    await m.scope(use);
    await m.scope((s) => s.spawn(use));
    await m.pipeline([1]).forEach((_, context) => use(context));
    await m
      .pipeline([1])
      .expand((_, context) => use(context))
      .toArray();
    await new m.Pool(() => ({})).run((_, context) => use(context));
    await new m.PauseTokenSource().token.run(use);
    await m.actor((context) => ({ go: () => use(context) })).go();
  });

  it.each([
    ['an object that serves other code too', { host: 'db', timeout: 5000, concurrency: 2 }],
    ['an option that is undefined', { concurency: undefined, runTimeout: undefined }],
    ["another library's name for an option, beside millrace's name", { retries: 2, attempts: 3, url: '/' }],
    ['a different word', { height: 2 }],
  ])('%s', (_, options) => useEverywhere(options));
});

it('shows the object to write in place of a bare number', async () => {
  expect(() => new m.Channel(loose(10))).toThrow('got 10: write { capacity: 10 }');
  expect(() => new m.TaskQueue(loose(2))).toThrow('got 2: write { concurrency: 2 }');
  expect(() => m.pipeline([1]).map(same, loose(3))).toThrow('got 3: write { concurrency: 3 }');
  await expect(m.mapAll([1], same, loose(4))).rejects.toThrow(
    new TypeError('options must be an object, got 4: write { concurrency: 4 }'),
  );
});
