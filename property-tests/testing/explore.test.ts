// Checks the primitives under `explore`. Each random workload runs under many schedules. Besides what a scenario
// asserts, `explore` fails the scenario on a deadlock, an unhandled rejection, or a waiter or timer that is left at the
// end.
import * as fc from 'fast-check';
import {
  ActiveObject,
  ActorMap,
  AsyncLazy,
  Broadcast,
  Channel,
  outcome,
  PauseTokenSource,
  pipeline,
  RateLimiter,
  ReadWriteLock,
  scope,
  select,
  Semaphore,
  sleep,
  supervise,
  TaskQueue,
} from 'millrace';
import { explore, type Explorer } from 'millrace/testing';
import { expect, it } from 'vitest';
import { now } from '../../src/core/schedule/now.js';
import { range } from '../../test/support/async.js';
import { settings } from '../support/settings.js';

const SCHEDULES = 10;

/** A caller arrives after `delay` yields, works for `work` yields, and may give up. */
const caller = fc.record({
  delay: fc.nat(3),
  work: fc.nat(2),
  timeout: fc.constantFrom(undefined, undefined, 0, 1, 5),
  flag: fc.boolean(),
});
type Caller = typeof caller extends fc.Arbitrary<infer C> ? C : never;

interface Workload {
  /** A limit or capacity, from 1 to 3. */
  size: number;
  yieldTimes: (yields: number) => Promise<void>;
  /** Makes each caller's call, and returns how each call ended. */
  callAll: <T>(
    call: (caller: Caller, id: number) => Promise<T>,
  ) => Promise<{ id: number; ok: boolean; value?: T }[]>;
  callers: Caller[];
}

function itUnderExplore(name: string, scenario: (workload: Workload) => Promise<void>) {
  const workloadOf = (t: Explorer, size: number, callers: Caller[]): Workload => {
    const yieldTimes = async (yields: number) => {
      for (const _ of range(yields)) await t.yield();
    };
    const callAll: Workload['callAll'] = (call) =>
      Promise.all(
        callers.map(async (one, id) => {
          await yieldTimes(one.delay);
          const result = await outcome(call(one, id));
          if (result.status === 'failed' && result.error !== 'planned') throw result.error;
          return result.status === 'ok' ? { id, ok: true, value: result.value } : { id, ok: false };
        }),
      );
    return { size, yieldTimes, callAll, callers };
  };
  const inputs = [
    fc.integer({ min: 1, max: 3 }),
    fc.array(caller, { minLength: 2, maxLength: 6 }),
    fc.noShrink(fc.nat()),
  ] as const;
  const property = fc.asyncProperty(...inputs, (size, callers, seed) =>
    explore((t) => scenario(workloadOf(t, size, callers)), { runs: SCHEDULES, seed }),
  );
  it(name, () => fc.assert(property, { ...settings, numRuns: Math.ceil(settings.numRuns / 4) }));
}

/** Records the tasks that run. `check` fails if more than `limit` ran at once, or if they started out of order. */
function concurrencyMonitor(limit: number, yieldTimes: Workload['yieldTimes']) {
  const state = { inside: 0, peak: 0, entered: [] as number[] };
  const runTask = async (id: number, yields: number, weight = 1) => {
    state.entered.push(id);
    state.peak = Math.max(state.peak, (state.inside += weight));
    await yieldTimes(yields);
    state.inside -= weight;
  };
  const check = (called: number[]) => {
    expect([state.inside, state.peak <= limit]).toEqual([0, true]);
    expect(state.entered).toEqual(called.filter((id) => state.entered.includes(id)));
  };
  return { state, runTask, check };
}

const idsOf = (results: { id: number; ok: boolean }[]) => results.filter(({ ok }) => ok).map(({ id }) => id);

itUnderExplore(
  'a channel delivers exactly the sends that resolved, in call order',
  async ({ size, callAll, yieldTimes }) => {
    const channel = new Channel<number>({ capacity: size - 1 });
    const [called, received]: [number[], number[]] = [[], []];
    const receiving = (async () => {
      for (;;) {
        const result = await outcome(channel.receive({ timeout: 2 }));
        if (result.status === 'refused') return;
        if (result.status === 'ok') received.push(result.value);
        await yieldTimes(1);
      }
    })();
    const sent = idsOf(await callAll(({ timeout }, id) => (called.push(id), channel.send(id, { timeout }))));
    channel.close();
    await receiving;
    expect(received).toEqual(called.filter((id) => sent.includes(id)));
  },
);

itUnderExplore(
  'every item that one select sends is received by another select or stays in the buffer',
  async ({ callAll }) => {
    const [a, b] = [new Channel<number>(), new Channel<number>({ capacity: 1 })];
    const [sent, received] = await Promise.all([
      callAll(({ timeout = 9 }, id) => select({ a: a.onSend(id), b: b.onSend(id) }, { timeout })),
      callAll(({ timeout = 9 }) => select({ a, b }, { timeout })),
    ]);
    const items = [...received.map(({ value }: any) => value?.value), b.tryReceive()?.value].filter(
      (item) => item !== undefined,
    );
    expect(items.sort((x, y) => x - y)).toEqual(idsOf(sent));
  },
);

itUnderExplore(
  'all subscribers of a broadcast receive exactly the publishes that resolved, in the same order',
  async ({ size, callAll, yieldTimes }) => {
    const broadcast = new Broadcast<number>();
    const views = range(2).map((n) =>
      pipeline(broadcast.subscribe({ capacity: n * size }))
        .tap(() => yieldTimes(n + 1))
        .toArray(),
    );
    const published = idsOf(await callAll(({ timeout }, id) => broadcast.publish(id, { timeout })));
    broadcast.close();
    const [first, second] = await Promise.all(views);
    expect(first).toEqual(second);
    expect(first!.sort((x, y) => x - y)).toEqual(published);
  },
);

itUnderExplore(
  'a semaphore never exceeds its permits, and serves callers in order',
  async ({ size, callAll, yieldTimes }) => {
    const semaphore = new Semaphore(size);
    const { runTask, check } = concurrencyMonitor(size, yieldTimes);
    const called: number[] = [];
    await callAll(({ timeout, work, flag }, id) => {
      const weight = flag ? size : 1;
      called.push(id);
      return semaphore.run(() => runTask(id, work, weight), { timeout, weight });
    });
    await semaphore.acquire({ weight: size });
    check(called);
  },
);

itUnderExplore(
  'a writer never holds a read-write lock together with another caller',
  async ({ callAll, yieldTimes }) => {
    const lock = new ReadWriteLock();
    const { runTask, check } = concurrencyMonitor(100, yieldTimes);
    const called: number[] = [];
    await callAll(
      ({ timeout, work, flag }, id) => (
        called.push(id),
        lock[flag ? 'write' : 'read'](() => runTask(id, work, flag ? 100 : 1), { timeout })
      ),
    );
    await lock.write(() => {});
    check(called);
  },
);

itUnderExplore(
  'a rate limiter never exceeds its limit in any window of virtual time',
  async ({ size, callAll, yieldTimes }) => {
    const limiter = new RateLimiter({ limit: size, interval: 3 });
    const starts: number[] = [];
    await callAll(({ timeout, work }) =>
      limiter.run(() => (starts.push(now()), yieldTimes(work)), { timeout }),
    );
    expect(starts.filter((start, index) => index >= size && start - starts[index - size]! < 3)).toEqual([]);
  },
);

for (const kind of ['an actor', 'a task queue']) {
  itUnderExplore(
    `${kind} runs calls in order, within its limit, and none after it has stopped`,
    async ({ size, callAll, yieldTimes, callers }) => {
      const { runTask, check, state } = concurrencyMonitor(kind === 'an actor' ? 1 : size, yieldTimes);
      const object = new ActiveObject((task: () => unknown) => task(), { capacity: size - 1 });
      const queue = new TaskQueue({ concurrency: size, capacity: 1 });
      const called: number[] = [];
      const stopping = yieldTimes(3)
        .then(() => (kind === 'an actor' ? object : queue).stop({ gracePeriod: callers[0]!.timeout }))
        .then(() => [state.inside, state.entered.length]);
      const results = await callAll(({ timeout, work }, id) => {
        called.push(id);
        return kind === 'an actor'
          ? object.ask(() => runTask(id, work), { timeout })
          : queue.run(() => runTask(id, work), { timeout });
      });
      expect(await stopping).toEqual([0, state.entered.length]);
      expect(state.entered).toEqual(expect.arrayContaining(idsOf(results)));
      check(called);
    },
  );
}

itUnderExplore(
  'a key of an actor map has one live target at a time, across crashes and idle stops',
  async ({ callAll, yieldTimes }) => {
    const counts = { live: 0, peak: 0, ran: 0 };
    const build = async () => {
      counts.peak = Math.max(counts.peak, ++counts.live);
      await yieldTimes(1);
      return {
        work: (yields: number, crash: boolean) => (
          counts.ran++,
          yieldTimes(yields).then(() => crash && Promise.reject('planned'))
        ),
        [Symbol.asyncDispose]: () => yieldTimes(1).then(() => void (counts.live -= 1)),
      };
    };
    const map = new ActorMap(() => supervise(build, { maxRestarts: Infinity, backoff: 1 }), {
      idleTimeout: 1,
    });
    const results = await callAll(({ work, flag, timeout = 0 }) =>
      sleep(timeout).then(() => map.get(0).work(work, flag)),
    );
    await map.stop();
    expect(counts).toEqual({ live: 0, peak: 1, ran: results.length });
  },
);

itUnderExplore(
  'an AsyncLazy has one value at a time, and disposes each value',
  async ({ callAll, yieldTimes }) => {
    const counts = { live: 0, peak: 0 };
    const lazy = new AsyncLazy(async () => {
      counts.peak = Math.max(counts.peak, ++counts.live);
      await yieldTimes(1);
      return { [Symbol.asyncDispose]: () => yieldTimes(1).then(() => void (counts.live -= 1)) };
    });
    await callAll<unknown>(({ flag, timeout }) => (flag ? lazy.reset() : lazy.get({ timeout })));
    await lazy[Symbol.asyncDispose]();
    expect([counts.live, counts.peak <= 1]).toEqual([0, true]);
  },
);

itUnderExplore('nothing runs during a confirmed pause', async ({ size, callAll, yieldTimes, callers }) => {
  const source = new PauseTokenSource();
  const pause = source.token;
  const { runTask, state } = concurrencyMonitor(Infinity, yieldTimes);
  const [object, queue] = [
    new ActiveObject((work: number) => runTask(0, work), { pause }),
    new TaskQueue({ pause }),
  ];
  const working = Promise.all([
    callAll(({ work }) => object.ask(work)),
    callAll(({ work }) => queue.run(() => runTask(0, work))),
    callAll(({ work }) =>
      pause.run((worker) =>
        runTask(0, work)
          .then(() => worker.pauseIfRequested())
          .then(() => runTask(0, 1)),
      ),
    ),
    pipeline(callers, { pause })
      .tap(({ work }) => runTask(0, work), { concurrency: size })
      .forEach(() => runTask(0, 1)),
  ]);
  await yieldTimes(size);
  await source.pause();
  const before = state.entered.length;
  expect(state.inside).toBe(0);
  await sleep(10);
  expect(state.entered).toHaveLength(before);
  source.resume();
  await working;
});

itUnderExplore(
  'a pipeline accounts for every item, and leaves nothing running',
  async ({ size, yieldTimes, callers }) => {
    const { runTask, state } = concurrencyMonitor(Infinity, yieldTimes);
    const [pulled, seen]: [number[], unknown[]] = [[], []];
    async function* source() {
      for (const id of callers.keys()) yield (pulled.push(id), id);
    }
    const work = (id: number) =>
      runTask(id, callers[id]!.work).then(() =>
        id > 2 && callers[id]!.flag ? (seen.push(id), Promise.reject('planned')) : id,
      );
    const items = pipeline(source(), { timeout: callers[0]!.timeout, onDrop: (item) => seen.push(item) });
    await outcome(
      items
        .map(work, { concurrency: size })
        .batch({ size: 2, maxWait: 1 })
        .forEach((batch) => runTask(0, 1).then(() => seen.push(...batch))),
    );
    expect([state.inside, seen.flat().sort((x: any, y: any) => x - y)]).toEqual([0, pulled]);
  },
);

itUnderExplore('no task outlives its scope', async ({ yieldTimes, callers }) => {
  const { runTask, state } = concurrencyMonitor(Infinity, yieldTimes);
  let insideAtCleanup;
  await outcome(
    scope(
      (s) => {
        s.own({ [Symbol.dispose]: () => void (insideAtCleanup = state.inside) });
        for (const { delay, work, flag } of callers) {
          void s.spawn(() =>
            runTask(0, delay).then(() =>
              flag ? Promise.reject('planned') : s.spawn(() => runTask(0, work)),
            ),
          );
        }
      },
      { timeout: callers[0]!.timeout },
    ),
  );
  expect([insideAtCleanup, state.inside]).toEqual([0, 0]);
});
