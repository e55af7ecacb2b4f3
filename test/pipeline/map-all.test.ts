import { mapAll, pipeline, sleep } from 'millrace';
import { expect, it, vi } from 'vitest';
import {
  advance,
  flush,
  gate,
  microtasks,
  range,
  spendSlice,
  throws,
  track,
  useFakeTime,
} from '../support/async.js';

useFakeTime();

it('keeps order, and lets no slow item hold up the others', async () => {
  const result = track(
    mapAll(range(11), (n, { index }) => sleep(n === 0 ? 100 : 10).then(() => index), { concurrency: 2 }),
  );
  await advance(100);
  expect(result.value).toEqual(range(11));
});

it('gives timeout to the run, and onError to the stage', async () => {
  const slow = track(
    mapAll(range(3), (_, { signal }) => sleep(40, { signal }), { timeout: 50, name: 'load' }),
  );
  await advance(50);
  expect(slow.error.message).toMatch(/^"load" timed out after 50 ms/);
  const onError = vi.fn();
  expect(await mapAll(range(2), (n) => n || throws('why')(), { onError })).toEqual([1]);
  expect(onError.mock.calls).toEqual([['why', 0]]);
});

it('rejects bad arguments', async () => {
  await expect(mapAll(5 as never, String)).rejects.toThrow(/^source must be/);
  await expect(mapAll([], String, 4 as never)).rejects.toThrow('options must be an object, got 4');
  await expect(mapAll([], String, AbortSignal.abort() as never)).rejects.toThrow('got the signal itself');
});

it('yields to the event loop while emitting the results that waited behind a slow item', async () => {
  const slow = gate();
  const items = pipeline(range(5000));
  const run = items.map((n) => (n === 0 ? slow.promise : n), { concurrency: 2, window: Infinity }).toArray();
  while (items.stats().stages[1]!.held < 5000) await flush();
  await flush();
  spendSlice();
  slow.open();
  await microtasks(10);
  expect(items.stats().stages[1]!.held).toBeGreaterThan(0);
  expect(await run).toHaveLength(5000);
});

it('reads an inherited option, as map does', async () => {
  const started: number[] = [];
  const release = gate();
  const run = mapAll([0, 1, 2], (n) => (started.push(n), release.promise), Object.create({ concurrency: 2 }));
  await flush();
  expect(started).toEqual([0, 1]);
  release.open();
  await run;
});
