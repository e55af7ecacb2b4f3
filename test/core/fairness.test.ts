// Busy work shares the time with every other millrace object. The clock moves only when a test's own work moves it.
import { scheduler } from 'node:timers/promises';
import { ActiveObject, Channel, lines, mapAll, Mutex, pipeline, select, TaskQueue } from 'millrace';
import { afterEach, beforeEach, describe, expect, it, vi } from 'vitest';
import { DrainLoop } from '../../src/core/schedule/drain-loop.js';
import { flush, range, track } from '../support/async.js';

const SLICE_MS = 5;
/** A power of two, so that the clock adds up exactly. */
const FAST_ITEM_MS = 1 / 32;
const SLOW_ITEM_MS = 6;

let time = 0;
let isOver = false;
let running: Promise<unknown>[] = [];

beforeEach(async () => {
  await flush();
  time = Math.ceil(Math.max(time, performance.now()));
  isOver = false;
  vi.stubGlobal('performance', { now: () => time });
});

afterEach(async () => {
  isOver = true;
  await Promise.all(running);
  running = [];
  vi.useRealTimers();
  vi.unstubAllGlobals();
});

async function turns(count: number) {
  for (let turn = 0; turn < count; turn++) await scheduler.yield();
}

/** A loop calls `work` once for each item, and never waits for a timer or I/O. It ends when `hasMore` returns false. */
type Loop = (work: () => void, hasMore: () => boolean) => Promise<unknown>;

function* repeat<T>(item: T, hasMore: () => boolean) {
  while (hasMore()) yield item;
}

const LOOPS = {
  'a synchronous pipeline': (work, hasMore) => pipeline(repeat(1, hasMore)).forEach(work),
  'a pipeline that calls other objects': (work, hasMore) => {
    const sink = new Channel<number>({ overflow: 'drop-newest' });
    return pipeline(repeat(1, hasMore)).forEach((item) => {
      void new Mutex().acquire();
      work();
      void sink.send(item);
    });
  },
  'an async mapAll': (work, hasMore) => mapAll(repeat(1, hasMore), async () => work(), { concurrency: 1 }),
  async 'an async channel loop'(work, hasMore) {
    const channel = new Channel<number>();
    const producing = (async () => {
      while (hasMore()) await channel.send(1);
      channel.close();
    })();
    for await (const _ of channel) work();
    await producing;
  },
  async 'a loop over a Mutex'(work, hasMore) {
    const mutex = new Mutex();
    while (hasMore()) await mutex.run(work);
  },
  'an actor': (work, hasMore) =>
    new Promise<void>((resolve) => {
      const actor = new ActiveObject((): void => {
        if (!hasMore()) return resolve();
        work();
        actor.tryTell(0);
      });
      actor.tryTell(0);
    }),
  'a TaskQueue': (work, hasMore) =>
    new Promise<void>((resolve) => {
      const queue = new TaskQueue({ concurrency: 1 });
      const task = (): void => {
        if (!hasMore()) return resolve();
        work();
        void queue.run(task);
      };
      void queue.run(task);
    }),
  lines: (work, hasMore) => pipeline(lines(repeat('line\n', hasMore))).forEach(work),
  'lines that finds no line end': (work, hasMore) => {
    function* chunks() {
      while (hasMore()) {
        work();
        yield 'x';
      }
    }
    return pipeline(lines(chunks())).toArray();
  },
  'a DrainLoop': (work, hasMore) =>
    new Promise<void>((resolve) => {
      const step = () => {
        const goesOn = hasMore();
        if (goesOn) work();
        else resolve();
        return goesOn;
      };
      new DrainLoop({ label: 'loop' }, 'run', { step }).run();
    }),
} satisfies Record<string, Loop>;

const KINDS = Object.entries<Loop>(LOOPS);

/** Starts a loop that goes on until the test is over, and returns its count of items. */
function startBusy(loop: Loop, itemMs: number) {
  const progress = { items: 0 };
  const work = () => {
    progress.items++;
    time += itemMs;
  };
  running.push(loop(work, () => !isOver));
  return progress;
}

/** Starts a job of `items` items that take no time. */
function startSmall(loop: Loop, items: number) {
  let left = items;
  const job = loop(
    () => {},
    () => left-- > 0,
  );
  running.push(job);
  return track(job);
}

/** How many items each loop handles in the next `count` iterations of the event loop. */
async function itemsDuring(count: number, loops: { items: number }[]) {
  const before = loops.map(({ items }) => items);
  await turns(count);
  return loops.map(({ items }, index) => items - before[index]!);
}

describe.each(KINDS)('beside %s that is always busy', (_, busy) => {
  it.each(KINDS)('%s finishes 50 items within a few slices', async (_, small) => {
    startBusy(busy, FAST_ITEM_MS / 8);
    await turns(3);
    const job = startSmall(small, 50);
    await turns(4);
    expect(job.status).toBe('resolved');
  });

  it.each(KINDS)('%s finishes 3 items, though each busy item outlasts a slice', async (_, small) => {
    startBusy(busy, SLOW_ITEM_MS);
    await turns(3);
    const job = startSmall(small, 3);
    await turns(20);
    expect(job.status).toBe('resolved');
  });

  it.each(KINDS)('%s that is equally busy gets a fair share of the time', async (_, other) => {
    const loops = [startBusy(busy, FAST_ITEM_MS), startBusy(other, FAST_ITEM_MS)];
    await turns(3);
    const items = await itemsDuring(10, loops);
    expect(Math.min(...items)).toBeGreaterThan(Math.max(...items) / 8);
  });
});

it('lets hundreds of small jobs finish together beside a busy loop', async () => {
  startBusy(LOOPS['a synchronous pipeline'], FAST_ITEM_MS);
  await turns(3);
  const jobs = range(300).map(() => track(mapAll([1, 2, 3], async (item) => item)));
  await turns(3);
  expect(jobs.filter(({ status }) => status !== 'resolved')).toEqual([]);
});

it('rotates among more busy loops than fit in a slice, and keeps the slices short', async () => {
  const loops = range(20).map(() => startBusy(LOOPS['a synchronous pipeline'], 1));
  await turns(3);
  const startedAt = time;
  const items = await itemsDuring(40, loops);
  expect(Math.min(...items)).toBeGreaterThan(Math.max(...items) / 2);
  expect((time - startedAt) / 40).toBeLessThan(2 * SLICE_MS);
});

it('shares by the count of operations when timers are fake', async () => {
  vi.useFakeTimers({ toFake: ['setTimeout'] });
  startBusy(LOOPS['a synchronous pipeline'], 0);
  await turns(2);
  const job = startSmall(LOOPS['an async mapAll'], 50);
  await turns(3);
  expect(job.status).toBe('resolved');
});

it.each<[string, (channel: Channel<number>) => Promise<unknown>]>([
  ['send', (channel) => channel.send(0)],
  ['select', (channel) => select({ sent: channel.onSend(0) })],
])('resumes a %s after the earlier callers of a channel that has used up its share', async (_, call) => {
  const channel = new Channel<number>({ overflow: 'drop-newest' });
  const resumed: number[] = [];
  let calls = 0;
  const note = (promise: Promise<unknown>) => {
    const index = calls++;
    return promise.then(() => resumed.push(index));
  };
  const sendInBursts = async () => {
    while (!isOver) {
      const burst = range(100).map(() => {
        time += FAST_ITEM_MS;
        return note(channel.send(0));
      });
      await Promise.all([...burst, note(call(channel))]);
    }
  };
  running.push(sendInBursts());
  startBusy(LOOPS['an async channel loop'], FAST_ITEM_MS);
  await turns(10);
  expect(resumed.length).toBeGreaterThan(500);
  expect(resumed).toEqual(range(resumed.length));
});
