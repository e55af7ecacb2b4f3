import { checkPeriod } from '../core/arguments.js';
import { rejected, resolved } from '../core/breath.js';
import { reasonOf } from '../core/failure.js';
import { ENDED } from '../core/iteration.js';
import { now } from '../core/now.js';
import { checkWaitOptions, type SignalOptions } from '../core/options.js';
import { Ring } from '../core/ring.js';
import { Delay } from './sleep.js';

/**
 * Ticks every `ms`, counted from the first `next()`, with no drift. Each tick is its number, from 1.
 * Ticks that pass while the consumer is busy are skipped, and so are their numbers.
 *
 * Cancel safety: an abort rejects with `signal.reason`. That, `break` and `return()` leave no timer.
 */
export function every(ms: number, options?: SignalOptions): AsyncIterableIterator<number> {
  checkPeriod('ms', ms);
  checkWaitOptions(options);
  const signal = options?.signal;
  const owner = { label: `every(${ms})` };
  const delays = new Ring<Delay>();
  let origin: number | undefined;
  let tick = 0;
  let returned = false;

  return {
    next() {
      if (returned) return resolved(owner, '', ENDED);
      if (signal?.aborted) return rejected(owner, '', reasonOf(signal));
      const time = now();
      origin ??= time;
      tick = Math.max(tick + 1, Math.ceil((time - origin) / ms));
      const delay = new Delay(owner.label, Math.max(0, origin + tick * ms - time), {
        done: false,
        value: tick,
      });
      // They end in order, so only the front can have ended.
      while (delays.size > 0 && !delays.at(0).waiter.pending) delays.shift();
      delays.push(delay);
      return delay.waiter.wait({ signal });
    },
    return() {
      returned = true;
      for (const delay of delays.drain()) {
        delay.waiter.grant(ENDED);
        delay.withdrawn();
      }
      return resolved(owner, '', ENDED);
    },
    [Symbol.asyncIterator]() {
      return this;
    },
  };
}
