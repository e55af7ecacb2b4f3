// Every way to have millrace run a function. functions.test.ts checks each against the rules.
import {
  ActiveObject,
  actor,
  ActorMap,
  AsyncLazy,
  Batcher,
  CircuitBreaker,
  controlOf,
  Debouncer,
  firstSuccess,
  KeyedLimiter,
  mapAll,
  Mutex,
  outcome,
  PauseTokenSource,
  pipeline,
  Pool,
  RateLimiter,
  ReadWriteLock,
  retry,
  scope,
  Semaphore,
  SingleFlight,
  TaskQueue,
  TimeoutError,
  waitUntil,
  withTimeout,
} from 'millrace';
import { KINDS, Puppet } from '../support/actors.js';
import { LONG, type Task } from './fixtures.js';

export type Run = (task: Task, options?) => Promise<unknown>;

export interface Runner {
  /** Makes a long-lived owner, which admits many calls at once unless it is `exclusive`. */
  make: () => Run;
  exclusive?: boolean;
  /** Whether the function runs for many callers, and so in its owner's async context. */
  shared?: boolean;
  /** Whether it is the owner's function, whose signal follows no caller's. */
  owned?: boolean;
  /** Whether it has no owner, so that a function which calls it again is the user's own recursion. */
  plain?: boolean;
  /** Whether the function's result is only a boolean, which cannot keep a resource open. */
  returnsVerdict?: boolean;
  /** Whether the call takes `runTimeout` and `waitTimeout`. */
  timesRuns?: boolean;
}

const on =
  <T>(make: () => T, run: (owner: T, task: Task, options) => Promise<unknown>) =>
  (): Run => {
    const owner = make();
    return (task, options) => run(owner, task, options);
  };

const unlimited = () => new RateLimiter({ limit: Infinity, interval: 1 });
const wideQueue = () => new TaskQueue({ concurrency: Infinity, capacity: Infinity });
const staged = (
  attach: (items: ReturnType<typeof pipeline<number>>, task: Task) => Promise<unknown>,
): Runner => ({
  make: () => (task, options) => attach(pipeline([0], options), task),
  plain: true,
});

export const runners: Record<string, Runner> = {
  'Semaphore.run': {
    make: on(
      () => new Semaphore(Infinity),
      (owner, task, options) => owner.run(task, options),
    ),
    timesRuns: true,
  },
  'Mutex.run': {
    make: on(
      () => new Mutex(),
      (owner, task, options) => owner.run(task, options),
    ),
    exclusive: true,
    timesRuns: true,
  },
  'ReadWriteLock.read': {
    make: on(
      () => new ReadWriteLock(),
      (owner, task, options) => owner.read(task, options),
    ),
    timesRuns: true,
  },
  'ReadWriteLock.write': {
    make: on(
      () => new ReadWriteLock(),
      (owner, task, options) => owner.write(task, options),
    ),
    timesRuns: true,
    exclusive: true,
  },
  'RateLimiter.run': {
    make: on(unlimited, (owner, task, options) => owner.run(task, options)),
    timesRuns: true,
  },
  'KeyedLimiter.run': {
    make: on(
      () => new KeyedLimiter({ concurrency: Infinity, rate: { limit: Infinity, interval: LONG } }),
      (owner, task, options) => owner.run('key', task, options),
    ),
    timesRuns: true,
  },
  'CircuitBreaker.run': {
    make: on(
      () => new CircuitBreaker({ threshold: Infinity }),
      (owner, task, options) => owner.run(task, options),
    ),
    timesRuns: true,
  },
  'PauseToken.run': {
    make: on(
      () => new PauseTokenSource(),
      (owner, task, options) => owner.token.run(task, options),
    ),
    timesRuns: true,
  },
  'TaskQueue.run': {
    make: on(wideQueue, (owner, task, options) => owner.run(task, options)),
    timesRuns: true,
  },
  'TaskQueue.run, one at a time': {
    make: on(
      () => new TaskQueue(),
      (owner, task, options) => owner.run(task, options),
    ),
    exclusive: true,
    timesRuns: true,
  },
  'TaskQueue.enqueue': {
    make: on(wideQueue, async (owner, task, options) => (await owner.enqueue(task, options)).result),
    timesRuns: true,
  },
  'Pool.run': {
    make: on(
      () => new Pool(() => ({}), { max: Infinity }),
      (owner, task, options) => owner.run((_, context) => task(context), options),
    ),
    timesRuns: true,
  },
  'SingleFlight.run': {
    make: on(
      () => new SingleFlight(),
      (owner, task, options) => owner.run(Symbol(), task, options),
    ),
    shared: true,
  },
  'Debouncer.run': {
    make: on(
      () => new Debouncer(),
      (owner, task, options) => owner.run(Symbol(), task, options),
    ),
    shared: true,
  },
  'Batcher.call': {
    make: on(
      () =>
        new Batcher(async ([task]: Task[], context) => [await task!(context)], {
          size: 1,
          concurrency: Infinity,
        }),
      (owner, task, options) => owner.call(task, options),
    ),
    shared: true,
  },
  'ActiveObject.ask': {
    make: on(
      () => new ActiveObject((task: Task, context) => task(context)),
      (owner, task, options) => owner.ask(task, options),
    ),
    timesRuns: true,
    exclusive: true,
  },
  ...Object.fromEntries(
    Object.entries({
      ...KINDS,
      'ActorMap of refs': (factory, options) => {
        const inner = actor(factory, options);
        return new ActorMap(() => inner, options).get(0);
      },
    }).flatMap(([kind, make]) =>
      (['run', 'other'] as const).map((method): [string, Runner] => [
        `a ${method === 'run' ? 'plain' : 'concurrent'} method through ${kind}`,
        {
          make: on(
            () => make((context) => new Puppet(context), { concurrent: ['other'], restartOn: () => false }),
            (ref, task, options) => {
              // `with` throws for a bad option, where the other runners reject.
              try {
                return controlOf(ref)
                  .with({ ...options })
                  [method](({ call }) => task(call));
              } catch (error) {
                return Promise.reject(error);
              }
            },
          ),
          exclusive: method === 'run',
          timesRuns: true,
        },
      ]),
    ),
  ),
  'AsyncLazy.get': {
    make: () => (task, options) => new AsyncLazy(task).get(options),
    owned: true,
    plain: true,
  },
  retry: { plain: true, make: () => (task, options) => retry(task, { attempts: 1, ...options }) },
  'retry, under a rate and a breaker': {
    make: on(
      () => ({ rateLimiter: unlimited(), breaker: new CircuitBreaker({ threshold: Infinity }) }),
      (limits, task, options) => retry(task, { attempts: 1, attemptTimeout: LONG, ...limits, ...options }),
    ),
  },
  'retry, with acquire and stopRetrying': {
    make: on(
      () => new Semaphore(Infinity),
      (slots, task, options) =>
        retry(task, {
          attempts: 1,
          acquire: () => slots.acquire(),
          stopRetrying: new AbortController().signal,
          ...options,
        }),
    ),
  },
  scope: { make: () => (task, options) => scope((s) => task({ signal: s.signal }), options) },
  'Scope.spawn': { make: () => (task, options) => scope((s) => s.spawn(task), options) },
  firstSuccess: {
    // The rules expect the task's own error, so this takes it out of the AggregateError.
    make: () => (task, options) =>
      firstSuccess([task], options).catch((error) =>
        Promise.reject(options?.signal?.aborted || error instanceof TimeoutError ? error : error.errors[0]),
      ),
  },
  withTimeout: {
    plain: true,
    make: () => (task, options) => withTimeout(task, LONG, { signal: options?.signal }),
  },
  outcome: {
    plain: true,
    make: () => async (task, options) => {
      const result = await outcome(task, options);
      if (result.status !== 'ok') throw result.error;
    },
  },
  waitUntil: {
    plain: true,
    make: () => (task, options) => waitUntil(async (context) => (await task(context)) || true, options),
  },
  'pipeline map': staged((items, task) => items.map((_, context) => task(context)).toArray()),
  'pipeline map, with a policy': staged((items, task) =>
    items.map((_, context) => task(context), { retry: { attempts: 1 }, timeout: LONG }).toArray(),
  ),
  'pipeline filter': {
    ...staged((items, task) => items.filter(async (_, context) => !(await task(context))).toArray()),
    returnsVerdict: true,
  },
  'pipeline flatMap': staged((items, task) =>
    items.flatMap(async (_, context) => [await task(context)]).toArray(),
  ),
  'pipeline map, for each key': staged((items, task) =>
    items.map((_, context) => task(context), { key: () => 0, perKey: {} }).toArray(),
  ),
  'pipeline flatMap, with a generator and a policy': staged((items, task) =>
    items
      .flatMap(
        async function* (_, context) {
          yield await task(context);
        },
        { retry: { attempts: 1 }, timeout: LONG },
      )
      .toArray(),
  ),
  'pipeline expand': staged((items, task) => items.expand((_, context) => task(context)).toArray()),
  'pipeline route': staged((items, task) =>
    items.route(() => 'only', { only: (branch) => branch.forEach((_, context) => task(context)) }),
  ),
  'pipeline through': staged((items, task) =>
    items
      .through(async function* (inputs, context) {
        for await (const _ of inputs) yield await task(context);
      })
      .toArray(),
  ),
  mapAll: { plain: true, make: () => (task, options) => mapAll([0], (_, context) => task(context), options) },
  'pipeline forEach': staged((items, task) => items.forEach((_, context) => task(context))),
  'pipeline reduce': staged((items, task) =>
    items.reduce((_, __, context) => task(context), undefined as unknown),
  ),
};
