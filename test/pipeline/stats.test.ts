import { Channel, formatStats, pipeline, sleep } from 'millrace';
import { describe, expect, it, vi } from 'vitest';
import { advance, range, track, useFakeTime } from '../support/async.js';

useFakeTime();

describe('statistics', () => {
  it('give counts and times for each stage, and name the bottleneck', async () => {
    const onProgress = vi.fn();
    const items = pipeline(range(10), { onProgress })
      .map((n) => sleep(40).then(() => n), { concurrency: 4 })
      .map((n) => n)
      .filter((n) => n % 2);
    expect(items.stats()).toMatchObject({ elapsed: 0, bottleneck: undefined, stages: { length: 4 } });
    track(items.forEach(() => sleep(50), { name: 'save' }));
    await advance(60);
    expect(items.stats()).toMatchObject({ elapsed: 60, waiting: 1 });
    expect(items.stats().stages.at(-1)).toMatchObject({ running: 1, held: 1, busyTime: 20 });
    await advance(1000);
    const stats = items.stats();
    expect(
      stats.stages.map(({ name, received, emitted, busyTime }) => [name, received, emitted, busyTime]),
    ).toEqual([
      ['source', 10, 10, 0],
      ['map', 10, 10, 400],
      ['map 2', 10, 10, 0],
      ['filter', 10, 5, 0],
      ['save', 5, 5, 250],
    ]);
    expect(stats).toMatchObject({ elapsed: 290, waiting: 0, bottleneck: 'save' });
    expect([stats.stages[3]!.blockedTime, stats.stages[4]!.blockedTime]).toEqual([200, 0]);
    expect(onProgress.mock.calls.map(([progress]) => progress.elapsed)).toEqual([100, 220, 290]);
    expect(onProgress).toHaveBeenLastCalledWith(stats);
  });

  it.each([
    ['source', 50, 10],
    ['consumer', 10, 50],
  ])('can name the %s as the bottleneck', async (bottleneck, produce, consume) => {
    async function* source() {
      for (const n of range(5)) yield sleep(produce).then(() => n);
    }
    const items = pipeline(source()).buffer(2);
    track(
      (async () => {
        for await (const _ of items) await sleep(consume);
      })(),
    );
    await advance(1000);
    expect(items.stats().bottleneck).toBe(bottleneck);
  });
});

describe('blocked time', () => {
  const blockedTimes = (items) => items.stats().stages.map((stage) => stage.blockedTime);

  it('starts for a short batch when it is due', async () => {
    const channel = new Channel<number>({ capacity: 2 });
    const batches = pipeline(channel).batch({ size: 5, maxWait: 10 });
    track(batches.forEach(() => sleep(100)));
    channel.trySend(1);
    await advance(20);
    channel.trySend(2);
    await advance(50);
    expect(blockedTimes(batches)).toEqual([0, 40, 0]);
  });

  it('starts for a generator when it yields, though its pull is still pending', async () => {
    const beats = pipeline(new Channel()).through(async function* (items) {
      void items[Symbol.asyncIterator]().next();
      for (const beat of range(3)) yield sleep(100).then(() => beat);
    });
    track(beats.forEach(() => sleep(110)));
    await advance(1000);
    expect(blockedTimes(beats)).toEqual([0, 20, 0]);
  });

  it('excludes the wait for a source or a generator, and ends with the stage', async () => {
    async function* slowly(items) {
      for await (const item of items) yield sleep(10).then(() => item);
    }
    const items = pipeline(slowly(range(9)))
      .through(slowly)
      .buffer(1)
      .take(2);
    track(items.forEach(() => sleep(100)));
    await advance(1000);
    expect(blockedTimes(items)).toEqual([0, 0, 0, 80, 0]);
  });
});

it('formats a table, with the bottleneck marked', async () => {
  const items = pipeline(range(2000))
    .skip(1990)
    .map(() => sleep(100), { name: 'download', concurrency: 4 });
  expect(formatStats(items.stats())).toMatch(/^download +0 +0 +0 +0 +0\/4 +0 +0% +0%\n0 ms elapsed$/m);
  track(items.forEach(() => sleep(300), { name: 'save' }));
  await advance(1100);
  expect(formatStats(items.stats()).split('\n')).toEqual([
    'stage        in    out  failed  dropped  running  held  busy  blocked',
    'source    2,000  2,000       0        0      0/1     0    0%       0%',
    'skip      2,000     10       0        0      0/1     0    0%      36%',
    'download     10      4       0        0      0/4     6   23%      91%',
    'save          4      3       0        0      1/1     1   91%       0%  < bottleneck',
    '1.1 s elapsed',
  ]);
  expect(() => formatStats(items as never)).toThrow(
    "stats must be the result of a pipeline's stats(), got an object",
  );
});

it('names each stage after its method', async () => {
  const items = pipeline([1])
    .tap(() => {})
    .buffer(1)
    .take(1);
  const names = () => items.stats().stages.map(({ name }) => name);
  await items.reduce((sum, n) => sum + n, 0);
  expect(names()).toEqual(['source', 'tap', 'buffer', 'take', 'reduce']);
  await items.forEach(() => {});
  expect(names().at(-1)).toBe('forEach');
});

it("counts the items that a loop's body has finished, and the item that the loop holds", async () => {
  const items = pipeline(range(3));
  const rows: unknown[] = [];
  for await (const _ of items) rows.push(items.stats().stages[1]);
  expect(rows).toMatchObject(range(3).map((emitted) => ({ name: 'consumer', emitted, held: 1 })));
});

it('lists the stages of a pipeline whose into call was refused', async () => {
  const items = pipeline([1]).map(String);
  await expect(items.into({} as never)).rejects.toThrow(TypeError);
  expect(items.stats()).toMatchObject({ elapsed: 0, stages: [{ name: 'source' }, { name: 'map' }] });
});

it('formats millions, a stage with no limit, and a whole second', () => {
  const [source] = pipeline([]).stats().stages;
  const stage = { ...source!, concurrency: Infinity, received: 1_234_567, running: 12_345, busyTime: 5 };
  const table = formatStats({ elapsed: 1000, waiting: 0, bottleneck: undefined, stages: [stage] });
  expect(table.split('\n')).toEqual([
    'stage          in  out  failed  dropped  running  held  busy  blocked',
    'source  1,234,567    0       0        0   12,345     0     -       0%',
    '1.0 s elapsed',
  ]);
  expect(() => formatStats(undefined as never)).toThrow(
    "stats must be the result of a pipeline's stats(), got undefined",
  );
});

it('is exact under fake timers, however many calls run without yielding', async () => {
  const items = pipeline(range(100)).tap((n) => void vi.advanceTimersByTime(n === 50 ? 7 : 0));
  await items.toArray();
  expect(items.stats().stages.map(({ busyTime }) => busyTime)).toEqual([0, 7]);
});
