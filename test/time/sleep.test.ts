import { sleep } from 'millrace';
import { expect, it, vi } from 'vitest';
import { advance, flush, track, useFakeTime } from '../support/async.js';

useFakeTime();

it.each([1, 50, 2 ** 31 - 1, 2 ** 31, 2 ** 33])('resolves after %i ms and no sooner', async (ms) => {
  const result = track(sleep(ms));
  await advance(ms - 1);
  expect(result.status).toBe('pending');
  await advance(1);
  expect(result).toEqual({ status: 'resolved', value: undefined });
});

it('sets a timer for 0, and no timer for Infinity', async () => {
  const [zero, never] = [track(sleep(0)), track(sleep(Infinity))];
  await flush();
  expect([zero.status, vi.getTimerCount()]).toEqual(['pending', 1]);
  await advance(0);
  expect([zero.status, never.status]).toEqual(['resolved', 'pending']);
});

it('refuses a bad delay', async () => {
  await expect(sleep(-1)).rejects.toEqual(
    new RangeError('ms must be a number of milliseconds, 0 or more, got -1'),
  );
  await expect(sleep(undefined as never)).rejects.toBeInstanceOf(TypeError);
});
