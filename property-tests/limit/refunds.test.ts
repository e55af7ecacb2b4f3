// Checks `RateLimiter.refund` against a `RateModel`. One caller spends and refunds synchronously. The model's log is
// therefore always complete, and the model can say which spend each refund goes to.
import { deepStrictEqual as same } from 'node:assert';
import * as fc from 'fast-check';
import { RateLimiter } from 'millrace';
import { test, vi } from 'vitest';
import { useFakeTime } from '../../test/support/async.js';
import { RateModel } from '../support/rate-model.js';
import { withFewerRuns } from '../support/settings.js';

useFakeTime();

const steps = fc.record({
  kind: fc.constantFrom('spend', 'spend', 'spend', 'refund', 'refund', 'advance', 'advance'),
  amount: fc.nat(9),
});

const refunds = fc.property(
  fc.constantFrom(10, 40, 200),
  fc.constantFrom(8, 64),
  fc.array(steps, { maxLength: 200, size: 'max' }),
  (limit, interval, sequence) => {
    const spec = { limit, interval, burst: undefined, countFrom: 'start' } as const;
    const [real, model] = [new RateLimiter(spec), new RateModel(spec)];
    for (const { kind, amount } of sequence) {
      if (kind === 'advance') vi.advanceTimersByTime(amount);
      else if (kind === 'refund') for (const one of [real, model]) one.refund(amount);
      else {
        const fits = model.fits(amount + 1);
        same(real.tryAcquire(amount + 1), fits);
        if (fits) model.start(amount + 1);
      }
      same(real.stats().available, model.available);
    }
  },
);

test('a refund returns capacity to the same spend as in the model', () =>
  fc.assert(refunds, withFewerRuns(0.5)));
