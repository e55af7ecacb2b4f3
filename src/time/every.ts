import { checkPeriod } from '../core/arguments.js';
import { Ring } from '../core/collections/ring.js';
import { reasonOf } from '../core/failure.js';
import { ENDED } from '../core/iteration.js';
import { warnIfDiagnosing } from '../core/mistakes.js';
import { checkWaitOptions, type SignalOptions } from '../core/options.js';
import { now } from '../core/schedule/now.js';
import { rejected, resolved } from '../core/schedule/time-slice.js';
import { Delay } from './sleep.js';

/**
 * Returns an async iterator that ticks every `ms` milliseconds.
 *
 * The schedule is counted from the first call of `next()`, so the ticks do not drift. Each tick yields its
 * number, starting from 1. If the loop's body takes so long that it misses some ticks, those ticks are
 * skipped, and so are their numbers.
 *
 * Cancel safety: an abort makes the loop throw `signal.reason`. An abort, a `break` and `return()` all clear
 * the timer.
 *
 * @throws A `RangeError` if `ms` is not above 0.
 *
 * @example
 * ```ts
 * import { every } from 'millrace';
 *
 * let beats = 0;
 * for await (const _tick of every(10)) {
 *   if (++beats === 3) break;
 * }
 * console.log(beats); // → 3
 * ```
 */
export function every(ms: number, options?: SignalOptions): AsyncIterableIterator<number> {
  warnIfDiagnosing('every', options, 'signal');
  checkPeriod('ms', ms);
  checkWaitOptions(options);
  const signal = options?.signal;
  const resource = { label: `every(${ms})` };
  const delays = new Ring<Delay>();
  let origin: number | undefined;
  let tick = 0;
  let returned = false;

  return {
    next() {
      if (returned) return resolved(resource, '', ENDED);
      if (signal?.aborted) return rejected(resource, '', reasonOf(signal));
      const time = now();
      origin ??= time;
      tick = Math.max(tick + 1, Math.ceil((time - origin) / ms));
      const delay = new Delay(resource.label, Math.max(0, origin + tick * ms - time), {
        done: false,
        value: tick,
      });
      // `return` has to end every pending `next`, so we keep their delays. Delays end in order, so any that have
      // ended are at the front.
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
      return resolved(resource, '', ENDED);
    },
    [Symbol.asyncIterator]() {
      return this;
    },
  };
}
