// The primitives under `explore`: generated workloads, each run under many schedules. Besides what a scenario
// asserts, `explore` fails it on a deadlock, an unhandled rejection, or a waiter or timer left at the end.
import fc from 'fast-check';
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

interface Scene {
  /** A limit or capacity, from 1 to 3. */
  size: number;
  spend: (yields: number) => Promise<void>;
  /** Makes each caller's call, and gives how each ended. */
  each: <T>(
    call: (caller: Caller, id: number) => Promise<T>,
  ) => Promise<{ id: number; ok: boolean; value?: T }[]>;
  callers: Caller[];
}

function explored(name: string, scenario: (scene: Scene) => Promise<void>) {
  const sceneOf = (t: Explorer, size: number, callers: Caller[]): Scene => {
    const spend = async (yields: number) => {
      for (const _ of range(yields)) await t.yield();
    };
    const each: Scene['each'] = (call) =>
      Promise.all(
        callers.map(async (one, id) => {
          await spend(one.delay);
          const result = await outcome(call(one, id));
          if (result.status === 'failed' && result.error !== 'planned') throw result.error;
          return result.status === 'ok' ? { id, ok: true, value: result.value } : { id, ok: false };
        }),
      );
    return { size, spend, each, callers };
  };
  const inputs = [
    fc.integer({ min: 1, max: 3 }),
    fc.array(caller, { minLength: 2, maxLength: 6 }),
    fc.noShrink(fc.nat()),
  ] as const;
  const property = fc.asyncProperty(...inputs, (size, callers, seed) =>
    explore((t) => scenario(sceneOf(t, size, callers)), { runs: SCHEDULES, seed }),
  );
  it(name, () => fc.assert(property, { ...settings, numRuns: Math.ceil(settings.numRuns / 4) }));
}

/** Fails when more than `limit` are inside at once. */
function room(limit: number, spend: Scene['spend']) {
  const state = { inside: 0, peak: 0, entered: [] as number[] };
  const visit = async (id: number, yields: number, weight = 1) => {
    state.entered.push(id);
    state.peak = Math.max(state.peak, (state.inside += weight));
    await spend(yields);
    state.inside -= weight;
  };
  const check = (called: number[]) => {
    expect([state.inside, state.peak <= limit]).toEqual([0, true]);
    expect(state.entered).toEqual(called.filter((id) => state.entered.includes(id)));
  };
  return { state, visit, check };
}

const idsOf = (results: { id: number; ok: boolean }[]) => results.filter(({ ok }) => ok).map(({ id }) => id);

explored(
  'a channel delivers exactly the sends that resolved, in call order',
  async ({ size, each, spend }) => {
    const channel = new Channel<number>({ capacity: size - 1 });
    const [called, received]: [number[], number[]] = [[], []];
    const receiving = (async () => {
      for (;;) {
        const result = await outcome(channel.receive({ timeout: 2 }));
        if (result.status === 'refused') return;
        if (result.status === 'ok') received.push(result.value);
        await spend(1);
      }
    })();
    const sent = idsOf(await each(({ timeout }, id) => (called.push(id), channel.send(id, { timeout }))));
    channel.close();
    await receiving;
    expect(received).toEqual(called.filter((id) => sent.includes(id)));
  },
);

explored('selects on both sides conserve items', async ({ each }) => {
  const [a, b] = [new Channel<number>(), new Channel<number>({ capacity: 1 })];
  const [sent, received] = await Promise.all([
    each(({ timeout = 9 }, id) => select({ a: a.onSend(id), b: b.onSend(id) }, { timeout })),
    each(({ timeout = 9 }) => select({ a, b }, { timeout })),
  ]);
  const items = [...received.map(({ value }: any) => value?.value), b.tryReceive()?.value].filter(
    (item) => item !== undefined,
  );
  expect(items.sort((x, y) => x - y)).toEqual(idsOf(sent));
});

explored('subscribers see the same publishes', async ({ size, each, spend }) => {
  const broadcast = new Broadcast<number>();
  const views = range(2).map((n) =>
    pipeline(broadcast.subscribe({ capacity: n * size }))
      .tap(() => spend(n + 1))
      .toArray(),
  );
  const published = idsOf(await each(({ timeout }, id) => broadcast.publish(id, { timeout })));
  broadcast.close();
  const [first, second] = await Promise.all(views);
  expect(first).toEqual(second);
  expect(first!.sort((x, y) => x - y)).toEqual(published);
});

explored('a semaphore keeps its limit and its order', async ({ size, each, spend }) => {
  const semaphore = new Semaphore(size);
  const { visit, check } = room(size, spend);
  const called: number[] = [];
  await each(({ timeout, work, flag }, id) => {
    const weight = flag ? size : 1;
    called.push(id);
    return semaphore.run(() => visit(id, work, weight), { timeout, weight });
  });
  await semaphore.acquire({ weight: size });
  check(called);
});

explored('a writer is alone', async ({ each, spend }) => {
  const lock = new ReadWriteLock();
  const { visit, check } = room(100, spend);
  const called: number[] = [];
  await each(
    ({ timeout, work, flag }, id) => (
      called.push(id),
      lock[flag ? 'write' : 'read'](() => visit(id, work, flag ? 100 : 1), { timeout })
    ),
  );
  await lock.write(() => {});
  check(called);
});

explored('a rate limiter keeps every window, in virtual time', async ({ size, each, spend }) => {
  const limiter = new RateLimiter({ limit: size, interval: 3 });
  const starts: number[] = [];
  await each(({ timeout, work }) => limiter.run(() => (starts.push(now()), spend(work)), { timeout }));
  expect(starts.filter((start, index) => index >= size && start - starts[index - size]! < 3)).toEqual([]);
});

for (const kind of ['an actor', 'a task queue']) {
  explored(
    `${kind} runs calls in order, within its limit, and none after it has stopped`,
    async ({ size, each, spend, callers }) => {
      const { visit, check, state } = room(kind === 'an actor' ? 1 : size, spend);
      const object = new ActiveObject((task: () => unknown) => task(), { capacity: size - 1 });
      const queue = new TaskQueue({ concurrency: size, capacity: 1 });
      const called: number[] = [];
      const stopping = spend(3)
        .then(() => (kind === 'an actor' ? object : queue).stop({ gracePeriod: callers[0]!.timeout }))
        .then(() => [state.inside, state.entered.length]);
      const results = await each(({ timeout, work }, id) => {
        called.push(id);
        return kind === 'an actor'
          ? object.ask(() => visit(id, work), { timeout })
          : queue.run(() => visit(id, work), { timeout });
      });
      expect(await stopping).toEqual([0, state.entered.length]);
      expect(state.entered).toEqual(expect.arrayContaining(idsOf(results)));
      check(called);
    },
  );
}

explored('a key has one live target, across crashes and idle stops', async ({ each, spend }) => {
  const counts = { live: 0, peak: 0, ran: 0 };
  const build = async () => {
    counts.peak = Math.max(counts.peak, ++counts.live);
    await spend(1);
    return {
      work: (yields: number, crash: boolean) => (
        counts.ran++,
        spend(yields).then(() => crash && Promise.reject('planned'))
      ),
      [Symbol.asyncDispose]: () => spend(1).then(() => void (counts.live -= 1)),
    };
  };
  const map = new ActorMap(() => supervise(build, { maxRestarts: Infinity, backoff: 1 }), { idleTimeout: 1 });
  const results = await each(({ work, flag, timeout = 0 }) =>
    sleep(timeout).then(() => map.get(0).work(work, flag)),
  );
  await map.stop();
  expect(counts).toEqual({ live: 0, peak: 1, ran: results.length });
});

explored('a lazy makes one value at a time, and disposes each', async ({ each, spend }) => {
  const counts = { live: 0, peak: 0 };
  const lazy = new AsyncLazy(async () => {
    counts.peak = Math.max(counts.peak, ++counts.live);
    await spend(1);
    return { [Symbol.asyncDispose]: () => spend(1).then(() => void (counts.live -= 1)) };
  });
  await each<unknown>(({ flag, timeout }) => (flag ? lazy.reset() : lazy.get({ timeout })));
  await lazy[Symbol.asyncDispose]();
  expect([counts.live, counts.peak <= 1]).toEqual([0, true]);
});

explored('nothing runs during a confirmed pause', async ({ size, each, spend, callers }) => {
  const source = new PauseTokenSource();
  const pause = source.token;
  const { visit, state } = room(Infinity, spend);
  const [object, queue] = [
    new ActiveObject((work: number) => visit(0, work), { pause }),
    new TaskQueue({ pause }),
  ];
  const working = Promise.all([
    each(({ work }) => object.ask(work)),
    each(({ work }) => queue.run(() => visit(0, work))),
    each(({ work }) =>
      pause.run((worker) =>
        visit(0, work)
          .then(() => worker.pauseIfRequested())
          .then(() => visit(0, 1)),
      ),
    ),
    pipeline(callers, { pause })
      .tap(({ work }) => visit(0, work), { concurrency: size })
      .forEach(() => visit(0, 1)),
  ]);
  await spend(size);
  await source.pause();
  const before = state.entered.length;
  expect(state.inside).toBe(0);
  await sleep(10);
  expect(state.entered).toHaveLength(before);
  source.resume();
  await working;
});

explored(
  'a pipeline accounts for every item, and leaves nothing running',
  async ({ size, spend, callers }) => {
    const { visit, state } = room(Infinity, spend);
    const [pulled, seen]: [number[], unknown[]] = [[], []];
    async function* source() {
      for (const id of callers.keys()) yield (pulled.push(id), id);
    }
    const work = (id: number) =>
      visit(id, callers[id]!.work).then(() =>
        id > 2 && callers[id]!.flag ? (seen.push(id), Promise.reject('planned')) : id,
      );
    const items = pipeline(source(), { timeout: callers[0]!.timeout, onDrop: (item) => seen.push(item) });
    await outcome(
      items
        .map(work, { concurrency: size })
        .batch({ size: 2, maxWait: 1 })
        .forEach((batch) => visit(0, 1).then(() => seen.push(...batch))),
    );
    expect([state.inside, seen.flat().sort((x: any, y: any) => x - y)]).toEqual([0, pulled]);
  },
);

explored('no task outlives its scope', async ({ spend, callers }) => {
  const { visit, state } = room(Infinity, spend);
  let insideAtCleanup;
  await outcome(
    scope(
      (s) => {
        s.own({ [Symbol.dispose]: () => void (insideAtCleanup = state.inside) });
        for (const { delay, work, flag } of callers) {
          void s.spawn(() =>
            visit(0, delay).then(() => (flag ? Promise.reject('planned') : s.spawn(() => visit(0, work)))),
          );
        }
      },
      { timeout: callers[0]!.timeout },
    ),
  );
  expect([insideAtCleanup, state.inside]).toEqual([0, 0]);
});
