// A permit of a KeyedLimiter counts exactly as a running task does.
import { KeyedLimiter } from 'millrace';
import { expect, it } from 'vitest';
import { advance, flush, track, useFakeTime } from '../support/async.js';

useFakeTime();

it("shares a key's queue with run, and releases only once", async () => {
  const limiter = new KeyedLimiter();
  const permit = await limiter.acquire('a');
  const calls = [limiter.run('a', () => 'ran'), limiter.acquire('a'), limiter.acquire('a')].map((call) =>
    track<unknown>(call),
  );
  permit.release();
  permit[Symbol.dispose]();
  await flush();
  expect(calls.map(({ status }) => status)).toEqual(['resolved', 'resolved', 'pending']);
  expect(limiter.stats()).toEqual({ keys: 1, running: 1, waiting: 1, refused: 0 });
});

it('counts against the total, and lets the key be forgotten', async () => {
  const limiter = new KeyedLimiter({ total: 1 });
  const permit = await limiter.acquire('a');
  const other = track(limiter.acquire('b'));
  await flush();
  expect(other.status).toBe('pending');
  permit.release();
  await flush();
  other.value!.release();
  expect(limiter.stats().keys).toBe(0);
});

it('spends its weight of the rate when granted, and does not refund it on release', async () => {
  const limiter = new KeyedLimiter({ rate: { limit: 3, interval: 100 } });
  const permit = await limiter.acquire('a', { weight: 3 });
  const next = track(limiter.acquire('a'));
  await advance(50);
  permit.release();
  await advance(49);
  expect(next.status).toBe('pending');
  await advance(1);
  expect(next.status).toBe('resolved');
  await expect(limiter.acquire('a', { weight: 4 })).rejects.toThrow(RangeError);
});

it('waits for a pause of its key', async () => {
  const limiter = new KeyedLimiter();
  const permit = await limiter.acquire('a');
  const next = track(limiter.acquire('a'));
  limiter.pauseFor('a', 100);
  permit.release();
  await advance(99);
  expect(next.status).toBe('pending');
  await advance(1);
  expect(next.status).toBe('resolved');
});
