// Checks millrace's own classes with `checkLinearizable`. Each call may be aborted at any step, and is then made again.
// So an abort that had an effect shows as a result that the sequential model cannot give.
import * as fc from 'fast-check';
import {
  ActiveObject,
  ActorMap,
  Batcher,
  Channel,
  KeyedLimiter,
  Mutex,
  Pool,
  RateLimiter,
  ReadWriteLock,
  Semaphore,
  supervise,
  TaskQueue,
} from 'millrace';
import { checkLinearizable, type ScenarioContext } from 'millrace/testing';
import { expect, it } from 'vitest';
import { settings } from '../support/settings.js';

const options = { seed: settings.seed, runs: Math.ceil(settings.numRuns / 16) };
const keys = fc.constantFrom('a', 'b');

function retryIfAborted<T>(
  t: ScenarioContext,
  call: (options: { signal?: AbortSignal }) => Promise<T>,
): Promise<T> {
  const signal = t.signal();
  return call({ signal }).catch((error) => (error === signal.reason ? call({}) : Promise.reject(error)));
}

type Task = (context: { signal: AbortSignal }) => Promise<number>;
type Guard = (task: Task, options: { signal?: AbortSignal }, key: string) => Promise<unknown>;

/** Counters whose `next` is right only if `guard` runs one task at a time for each key. */
function checkCounters(createGuard: () => Guard) {
  return checkLinearizable(
    {
      system(t) {
        const [guard, counts] = [createGuard(), { a: 0, b: 0 }];
        const increment =
          (key: 'a' | 'b'): Task =>
          async ({ signal }) => {
            const read = counts[key];
            await t.yield();
            signal.throwIfAborted();
            return (counts[key] = read + 1);
          };
        return { next: (key: 'a' | 'b') => retryIfAborted(t, (given) => guard(increment(key), given, key)) };
      },
      model(_, counts = { a: 0, b: 0 }) {
        return { next: (key: 'a' | 'b') => ++counts[key] };
      },
      operations: { next: [keys] },
    },
    options,
  );
}

const GUARDS: Record<string, () => Guard> = {
  Mutex:
    (mutex = new Mutex()) =>
    (task, given) =>
      mutex.run(task, given),
  Semaphore:
    (semaphore = new Semaphore(3)) =>
    (task, given) =>
      semaphore.run(task, { ...given, weight: 2 }),
  ReadWriteLock:
    (lock = new ReadWriteLock()) =>
    (task, given) =>
      lock.write(task, given),
  KeyedLimiter:
    (limiter = new KeyedLimiter<string>()) =>
    (task, given, key) =>
      limiter.run(key, task, given),
  TaskQueue:
    (queue = new TaskQueue({ concurrency: 1, capacity: 1 })) =>
    (task, given) =>
      queue.run(task, given),
  Pool:
    (pool = new Pool(() => ({}), { max: 1 })) =>
    (task, given) =>
      pool.run((_, context) => task(context), given),
  ActiveObject:
    (object = new ActiveObject((task: Task, context) => task(context), { capacity: 1 })) =>
    (task, given) =>
      object.ask(task, given),
};

it.each(Object.entries(GUARDS))('%s makes a counter atomic, whenever its callers abort', (_, createGuard) =>
  checkCounters(createGuard),
);

it('a semaphore with two permits does not make a counter atomic, and the check reports that', async () => {
  const semaphore =
    (two = new Semaphore(2)): Guard =>
    (task, given) =>
      two.run(task, given);
  await expect(checkCounters(semaphore)).rejects.toMatchObject({ cause: { code: 'ERR_NOT_LINEARIZABLE' } });
});

it('concurrent calls on a channel behave like sequential calls on a queue', () =>
  checkLinearizable(
    {
      system(t, channel = new Channel<number>({ capacity: 9 })) {
        return {
          send: (item: number) => retryIfAborted(t, (given) => channel.send(item, given)),
          poll: () => channel.tryReceive()?.value,
          // `take` waits, so a send can hand an item to it directly.
          take: () => channel.receive({ signal: t.signal(), timeout: 5 }).catch(() => undefined),
          close: () => channel.close(),
        };
      },
      model() {
        const items: number[] = [];
        let closed = false;
        const refusal = { name: 'ChannelClosedError', code: 'ERR_CHANNEL_CLOSED' };
        return {
          send: (item: number) =>
            closed ? Promise.reject(Object.assign(new Error(), refusal)) : void items.push(item),
          poll: () => items.shift(),
          take: () => items.shift(),
          close: () => !closed && (closed = true),
        };
      },
      operations: { send: [fc.nat(3)], poll: [], take: [], close: [] },
    },
    options,
  ));

it('concurrent acquires on a rate limiter behave like sequential subtractions from its limit', () =>
  checkLinearizable(
    {
      system(t, limiter = new RateLimiter({ limit: 4, interval: 1e12 })) {
        const spend = (weight: number) =>
          retryIfAborted(t, (given) => limiter.acquire({ ...given, weight, timeout: 0 })).then(
            () => true,
            () => false,
          );
        return { spend };
      },
      model(_, left = 4) {
        return { spend: (weight: number) => weight <= left && (left -= weight) >= 0 };
      },
      operations: { spend: [fc.constant(1)] },
    },
    options,
  ));

class Register {
  #value = 0;
  readonly #pause: () => unknown;

  constructor(pause: () => unknown) {
    this.#pause = pause;
  }

  async swap(value: number) {
    const old = this.#value;
    await this.#pause();
    this.#value = value;
    return old;
  }
}

const registers = () => {
  const all = { a: new Register(() => {}), b: new Register(() => {}) };
  return { swap: (key: 'a' | 'b', value: number) => all[key].swap(value) };
};

it('concurrent calls on a map of supervised actors behave like sequential calls on one variable for each key', () =>
  checkLinearizable(
    {
      system(t, map = new ActorMap(() => supervise(() => new Register(t.yield)))) {
        return {
          swap: (key: 'a' | 'b', value: number) => map.get(key).swap(value),
          [Symbol.asyncDispose]: () => map.stop(),
        };
      },
      model: registers,
      operations: { swap: [keys, fc.nat(9)] },
    },
    options,
  ));

it('concurrent calls on a batcher each get their own result, as if they had been made one by one', () =>
  checkLinearizable(
    {
      system(t) {
        const store = t.fake(registers());
        const batcher = new Batcher(async (calls: ['a' | 'b', number][]) => {
          const results: number[] = [];
          for (const call of calls) results.push(await store.swap(...call));
          return results;
        });
        return { swap: (key: 'a' | 'b', value: number) => batcher.call([key, value]) };
      },
      model: registers,
      operations: { swap: [keys, fc.nat(9)] },
    },
    options,
  ));
