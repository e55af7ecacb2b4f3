import { mapAll, sleep } from 'millrace';
import { expect, it, vi } from 'vitest';
import { advance, range, throws, track, useFakeTime } from '../support/async.js';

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
