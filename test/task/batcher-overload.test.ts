// What `maxWaiting`, `waitTimeout` and `runTimeout` mean for a batch. test/rules/ has what they mean everywhere.
import { OverflowError, RateLimiter, TimeoutError } from 'millrace';
import { describe, expect, it, vi } from 'vitest';
import { advance, flush, range, spendSlice, track, useFakeTime } from '../support/async.js';
import { manualBatcher } from '../support/batcher.js';

useFakeTime();

const key = (input: number) => input;

describe('maxWaiting', () => {
  it('starts a batch at maxWaiting inputs when that is less than size', async () => {
    const { batcher, call, finish, inputs } = manualBatcher({ size: 100, maxWait: Infinity, maxWaiting: 2 });
    const results = range(5, 1).map((input) => call(input));
    await finish(0);
    await finish(1);
    expect(inputs()).toEqual([
      [1, 2],
      [3, 4],
    ]);
    expect([results[4]!.error, batcher.stats().refused]).toEqual([expect.any(OverflowError), 1]);
  });

  it('with 0, runs each call alone while a slot is free', async () => {
    const { call, inputs } = manualBatcher({ maxWaiting: 0, concurrency: 2 });
    const results = [call(1), call(2), call(3)];
    await flush();
    expect([inputs(), results[2]!.error]).toEqual([[[1], [2]], expect.any(OverflowError)]);
  });

  it('counts the callers that share a queued input, and not those that join a running batch', async () => {
    const { call, finish } = manualBatcher({ size: 1, maxWaiting: 2, key });
    const results = [1, 2, 2, 2, 1].map((input) => call(input));
    await finish(0);
    await finish(1);
    expect(results.map(({ value, error }) => value ?? error.name)).toEqual([-1, -2, -2, 'OverflowError', -1]);
  });

  it('does not refuse a call because the time slice is used up', async () => {
    const { batcher, call, inputs } = manualBatcher({ size: 1, concurrency: Infinity, maxWaiting: 1 });
    spendSlice();
    for (const input of range(5)) call(input);
    await flush();
    expect([inputs().flat(), batcher.stats().refused]).toEqual([range(5), 0]);
  });

  it('leaves no request in the rate limiter after a call is refused', async () => {
    const rateLimiter = new RateLimiter({ limit: 1, interval: 1000 });
    rateLimiter.tryAcquire();
    const { call, inputs } = manualBatcher({ maxWaiting: 0, rateLimiter });
    const result = call(1);
    expect(rateLimiter.stats().waiting).toBe(0);
    await advance(1000);
    expect([result.error, inputs()]).toEqual([expect.any(OverflowError), []]);
    expect(rateLimiter.stats().available).toBe(1);
  });
});

describe('waitTimeout', () => {
  it('includes the wait for the batch to fill', async () => {
    const { call, inputs } = manualBatcher({ maxWait: 100 });
    call(1);
    const impatient = call(2, { waitTimeout: 50 });
    await advance(100);
    expect([impatient.error, inputs()]).toEqual([expect.any(TimeoutError), [[1]]]);
  });

  it('ends when the batch starts, for every caller of an input', async () => {
    const { call, finish } = manualBatcher({ maxWait: 10, key });
    const results = [1, 1, 2].map((input) => call(input, { waitTimeout: 50 }));
    await advance(10);
    expect(vi.getTimerCount()).toBe(0);
    await advance(100);
    await finish(0);
    expect(results.map(({ value }) => value)).toEqual([-1, -1, -2]);
  });

  it.each([0, 50])(
    'of %i does not apply to a call that fills a batch or joins a running batch',
    async (waitTimeout) => {
      const { call, finish } = manualBatcher({ size: 2, key });
      call(1);
      const results = [2, 1].map((input) => call(input, { waitTimeout }));
      await advance(100);
      await finish(0);
      expect(results.map(({ value }) => value)).toEqual([-2, -1]);
    },
  );
});

describe('runTimeout', () => {
  it('rejects the callers of every input in the batch, and no others', async () => {
    const { call, finish, inputs } = manualBatcher({ size: 2, concurrency: 2, runTimeout: 100, key });
    const early = [call(1), call(2)];
    await advance(50);
    const late = [call(3), call(4)];
    await advance(50);
    call(1);
    await finish(1);
    expect(early.map(({ error }) => error.name)).toEqual(['TimeoutError', 'TimeoutError']);
    expect([late.map(({ value }) => value), inputs()[2]]).toEqual([[-3, -4], [1]]);
  });

  it('rejects the callers of a batch that ignores an aborting stop', async () => {
    const { batcher, call, finish } = manualBatcher({ size: 1, runTimeout: 100 });
    const result = call(1);
    const stopped = track(batcher.stop({ mode: 'abort' }));
    await advance(100);
    expect([result.error, stopped.status]).toEqual([expect.any(TimeoutError), 'pending']);
    await finish(0);
    expect(stopped.status).toBe('resolved');
  });
});
