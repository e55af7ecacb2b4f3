// Under real timers, a busy run reads the clock only for a sample of its calls. Here, the clock moves only
// when a test moves it.
import { Channel, pipeline } from 'millrace';
import { afterEach, beforeEach, expect, it, vi } from 'vitest';
import { flush, manual, range } from '../support/async.js';

let time: number;
let readings: number;

beforeEach(async () => {
  await flush();
  [time, readings] = [performance.now(), 0];
  // Not a spy, which would record every call.
  vi.stubGlobal('performance', { now: () => (readings++, time) });
});
afterEach(() => void vi.unstubAllGlobals());

const costs = (ms: number) => (item: unknown) => ((time += ms), item);
const busyTimes = (items) => items.stats().stages.map((stage) => stage.busyTime);
const about = (ms: number) => expect.toSatisfy((value) => Math.abs(value - ms) <= ms / 5, `about ${ms}`);

it('finds the slower of two quick stages with few readings of the clock', async () => {
  const items = pipeline(range(10_000)).map(costs(0.001)).map(costs(0.003), { name: 'slow' });
  await items.toArray();
  expect(busyTimes(items)).toEqual([0, about(10), about(30)]);
  expect(items.stats().bottleneck).toBe('slow');
  expect(readings).toBeLessThan(5000);
});

it('times a stage with few calls exactly, beside quick ones', async () => {
  const batches = pipeline(range(3000)).map(costs(0.001)).batch({ size: 100 });
  await batches.forEach(costs(5));
  expect(busyTimes(batches)).toEqual([0, about(3), 0, expect.closeTo(150)]);
});

it('finds the stage in which one call in a hundred is slow', async () => {
  const items = pipeline(range(20_000))
    .map(costs(0.0002))
    .map((n: number) => costs(n % 100 === 50 ? 0.2 : 0.0001)(n), { name: 'uneven' });
  await items.toArray();
  expect(items.stats().bottleneck).toBe('uneven');
});

it('counts the time taken by other code as busy time for the calls that are still running', async () => {
  const { fn, calls } = manual();
  const items = pipeline(range(50)).map(costs(0.001));
  const result = items.forEach(fn, { concurrency: 50 });
  // Taking a snapshot records the time so far.
  items.stats();
  time += 100;
  expect(busyTimes(items)).toEqual([0, about(0.05), about(5000)]);
  for (const call of calls) call.open();
  await result;
});

it('measures blocked time too', async () => {
  const items = pipeline(range(5000)).buffer(4);
  for await (const item of items) costs(0.002)(item);
  expect(items.stats().stages[1]!.blockedTime).toEqual(about(10));
});

it("counts the idle time between bursts as the source's busy time", async () => {
  const channel = new Channel<number>({ capacity: Infinity });
  const items = pipeline(channel).map(costs(0.01));
  const result = items.toArray();
  for (let burst = 0; burst < 5; burst++) {
    for (const item of range(100)) channel.trySend(item);
    await flush();
    time += 100;
  }
  channel.close();
  await result;
  expect(busyTimes(items)).toEqual([about(500), about(5)]);
});

it('stops counting time when the run ends', async () => {
  const items = pipeline(range(100)).map(costs(0.01));
  await items.toArray();
  const stats = items.stats();
  time += 100;
  await flush();
  expect(items.stats()).toEqual(stats);
});

it('gives numbers when the clock is too coarse for a sample', async () => {
  const items = pipeline(range(100)).map((item) => (item === 50 ? costs(1)(item) : item));
  await items.toArray();
  expect(busyTimes(items).every(Number.isFinite)).toBe(true);
});

it('times calls exactly again after each burst, in every run that shared the burst', async () => {
  const runs = range(2).map(() => {
    const channel = new Channel<number>({ capacity: Infinity });
    const items = pipeline(channel).map((ms) => costs(ms)(ms));
    return { channel, items, result: items.toArray() };
  });
  for (const costsOfTurn of [Array(30).fill(0), [7], Array(30).fill(0), [5]]) {
    for (const { channel } of runs) for (const ms of costsOfTurn) channel.trySend(ms);
    await flush();
  }
  for (const { channel, items, result } of runs) {
    channel.close();
    await result;
    expect(busyTimes(items)[1]).toBeCloseTo(12);
  }
});

it('counts the exact time of a call that outlasts a burst', async () => {
  const { fn, calls } = manual();
  const items = pipeline(range(40)).map((n, context) => (n === 0 ? fn(n, context) : costs(0.01)(n)), {
    concurrency: 2,
    ordered: false,
  });
  const result = items.toArray();
  await flush();
  calls[0]!.open();
  await result;
  expect(busyTimes(items)[1]).toEqual(about(2 * 0.39));
});
