import { RateLimiter } from 'millrace';
import { expect, it, vi } from 'vitest';
import { advance, flush, useFakeTime } from '../support/async.js';
import { manualBatcher } from '../support/batcher.js';

useFakeTime();

/** A limiter of ten permits a second, with `available` permits remaining. */
function limiterWith(available: number) {
  const limiter = new RateLimiter({ limit: 10, interval: 1000, name: 'api' });
  if (available < 10) limiter.tryAcquire(10 - available);
  return limiter;
}

/** A `rateLimiter` function that charges one permit for each input. */
const perInput = (limiter: RateLimiter) => vi.fn((batch: number[]) => ({ limiter, weight: batch.length }));

it('lets inputs join a batch that waits for a fixed rate', async () => {
  const { call, inputs } = manualBatcher({ rateLimiter: limiterWith(0) });
  call(1);
  await flush();
  call(2);
  await advance(1000);
  expect(inputs()).toEqual([[1, 2]]);
});

it('calls a rateLimiter function once for a waiting batch, and adds no input to that batch', async () => {
  const rateLimiter = perInput(limiterWith(0));
  const { call, inputs } = manualBatcher({ rateLimiter });
  call(1);
  await flush();
  call(2);
  await advance(1000);
  expect([inputs(), rateLimiter.mock.calls]).toEqual([[[1]], [[[1]]]]);
});

it('calls the rateLimiter function only once more when several inputs are cancelled together', async () => {
  const rateLimiter = perInput(limiterWith(0));
  const { call, cancellable, inputs } = manualBatcher({ rateLimiter });
  const cancels = [1, 2, 3].map(cancellable);
  call(4);
  await flush();
  for (const cancel of cancels) cancel();
  await advance(1000);
  expect([inputs(), rateLimiter.mock.calls]).toEqual([[[4]], [[[1, 2, 3, 4]], [[4]]]]);
});

it('names the limiter that holds up a call that times out', async () => {
  const { call } = manualBatcher({ rateLimiter: limiterWith(0) });
  const result = call(1, { timeout: 5 });
  await flush();
  await advance(5);
  expect(result.error.message).toBe(
    'call on Batcher timed out after 5 ms (0/1 running, 1 input waiting, held up by "api")',
  );
});

it('stops waiting for the rate, and spends nothing, when the last input is cancelled', async () => {
  const limiter = limiterWith(0);
  const { cancellable } = manualBatcher({ rateLimiter: limiter });
  const cancel = cancellable(1);
  await flush();
  expect(limiter.stats().waiting).toBe(1);
  cancel();
  expect([limiter.stats().waiting, vi.getTimerCount()]).toEqual([0, 0]);
  await advance(1000);
  expect(limiter.stats().available).toBe(10);
});

it('fails only the batch for which the rateLimiter function throws, and charges the next batch correctly', async () => {
  const limiter = limiterWith(10);
  const { call, finish, inputs } = manualBatcher({
    size: 1,
    rateLimiter: ([weight]) => {
      if (weight === 2) throw 'no rate';
      return { limiter, weight: weight! };
    },
  });
  const results = [1, 2, 3].map((input) => call(input));
  await flush();
  await finish(0);
  expect([results[1]!.error, inputs(), limiter.stats().available]).toEqual(['no rate', [[1], [3]], 6]);
});

it('neither runs nor charges for an input that the rateLimiter function cancels', async () => {
  const limiter = limiterWith(10);
  const { call, cancellable, inputs } = manualBatcher({
    rateLimiter: (batch) => (cancel(), { limiter, weight: batch.length }),
  });
  const cancel = cancellable(1);
  call(2);
  await flush();
  expect([inputs(), limiter.stats().available]).toEqual([[[2]], 9]);
});

it('keeps its stats right when the rateLimiter function cancels an input and then throws', async () => {
  const rateLimiter = vi.fn((): undefined => {});
  const { batcher, call, cancellable, inputs } = manualBatcher({ size: 2, rateLimiter });
  const cancel = cancellable(1);
  rateLimiter.mockImplementationOnce(() => {
    cancel();
    throw 'no rate';
  });
  const failed = call(2);
  expect(batcher.stats()).toMatchObject({ queued: 0, waiting: 0 });
  call(3);
  await flush();
  expect([failed.error, inputs()]).toEqual(['no rate', [[3]]]);
});
