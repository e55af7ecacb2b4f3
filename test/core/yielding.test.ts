import { ActiveObject, Channel, merge, pipeline, TaskQueue, TimeoutError } from 'millrace';
import { afterEach, describe, expect, it, vi } from 'vitest';
import { itAtScale, flush, microtasks, range, track } from '../support/async.js';

afterEach(() => void vi.useRealTimers());

function* forever() {
  for (;;) yield 1;
}

/** These loops never wait for I/O. Each ends only if the event loop runs the timer that aborts it. */
const LOOPS: Record<string, (signal: AbortSignal) => Promise<unknown>> = {
  async 'a rendezvous'(signal) {
    const channel = new Channel();
    await Promise.all([
      (async () => {
        for (;;) await channel.send(1, { signal });
      })(),
      (async () => {
        for await (const _ of channel.values({ signal }));
      })(),
    ]);
  },
  async 'polling that always fails'(signal) {
    const channel = new Channel();
    while (!signal.aborted) await channel.receive({ timeout: 0 }).catch(() => {});
    signal.throwIfAborted();
  },
  'an actor that tells itself': (signal) =>
    new Promise((_, reject) => {
      const object = new ActiveObject((): unknown =>
        signal.aborted ? reject(signal.reason) : object.tryTell(0),
      );
      object.tryTell(0);
    }),
  'a synchronous pipeline': (signal) =>
    pipeline(forever(), { signal })
      .map((item) => item)
      .forEach(() => {}),
  'a filter that passes nothing': (signal) =>
    pipeline(forever(), { signal })
      .filter(() => false)
      .toArray(),
  'an async pipeline': (signal) =>
    pipeline(forever(), { signal }).forEach(async () => {}, { concurrency: 4 }),
  'an endless flatMap': (signal) =>
    pipeline([1], { signal })
      .flatMap(forever)
      .forEach(() => {}),
  'a merge': (signal) => pipeline(merge(forever(), forever()), { signal }).forEach(() => {}),
  'a task that queues the next': (signal) =>
    new Promise((_, reject) => {
      const queue = new TaskQueue();
      const again = (): void => (signal.aborted ? reject(signal.reason) : void queue.run(again));
      again();
    }),
  async 'for await over a pipeline'(signal) {
    for await (const _ of pipeline(forever(), { signal }));
  },
};

describe.each(Object.entries(LOOPS))('%s', (_, loop) => {
  const start = () => {
    const controller = new AbortController();
    setTimeout(() => controller.abort('stop'), 1);
    return loop(controller.signal);
  };

  it('can be stopped by a timer', () => expect(start()).rejects.toBe('stop'));

  itAtScale('can be stopped by a fake timer', async () => {
    vi.useFakeTimers();
    const result = start().catch((error) => error);
    await vi.advanceTimersByTimeAsync(1);
    expect(await result).toBe('stop');
  });
});

it('stops an endless pipeline by its timeout', () =>
  expect(pipeline(forever(), { timeout: 1 }).forEach(() => {})).rejects.toBeInstanceOf(TimeoutError));

it('resumes callers in order across the end of a time slice, with their operations already done', async () => {
  await flush();
  let time = performance.now();
  vi.spyOn(performance, 'now').mockImplementation(() => time);
  const channel = new Channel<number>({ capacity: Infinity });
  const order: number[] = [];
  const sends = range(20).map((index) => (time++, channel.send(index).then(() => order.push(index))));
  await Promise.resolve();
  expect([channel.size, order]).toEqual([20, range(5)]);
  await Promise.all(sends);
  expect(order).toEqual(range(20));
});

it('reads the clock seldom while operations are fast, and soon notices slow operations', async () => {
  await flush();
  let time = performance.now();
  const clock = vi.spyOn(performance, 'now').mockImplementation(() => time);
  const channel = new Channel<number>({ capacity: Infinity });
  for (const index of range(10_000)) void channel.send(index);
  expect(clock.mock.calls.length).toBeLessThan(700);
  const slow = range(100).map((index) => (time++, track(channel.send(index))));
  await Promise.resolve();
  expect(slow.filter((send) => send.status === 'resolved').length).toBeLessThan(24);
});

it('does not defer a caller because fake time has jumped', async () => {
  await flush();
  vi.useFakeTimers();
  const channel = new Channel<number>({ capacity: Infinity });
  const sends = range(20).map((index) => (vi.advanceTimersByTime(100), track(channel.send(index))));
  await Promise.resolve();
  expect(sends.every((send) => send.status === 'resolved')).toBe(true);
});

it.each(['ask', 'tell'] as const)('yields in a backlog of slow %ss', async (operation) => {
  await flush();
  let time = performance.now();
  vi.spyOn(performance, 'now').mockImplementation(() => time);
  const object = new ActiveObject(() => void (time += 2));
  for (const index of range(100)) void object[operation](index);
  await microtasks(500);
  expect(object.stats().handled).toBeGreaterThan(0);
  expect(object.stats().handled).toBeLessThanOrEqual(20);
  await object.stop();
  expect(object.stats().handled).toBe(100);
});
