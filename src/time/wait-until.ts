import { checkDuration, checkFunction, checkOptions, orDefault } from '../core/arguments.js';
import { warnIfDiagnosing } from '../core/mistakes.js';
import type { WaitOptions } from '../core/options.js';
import { internalSignal, type Task, type TaskContext } from '../core/run/context.js';
import { abandonable } from './abandon.js';
import { sleep } from './sleep.js';

/** The type `T` without its falsy values, which is what {@link waitUntil} resolves with. */
export type Truthy<T> = Exclude<T, false | 0 | 0n | '' | null | undefined>;

/** The options of {@link waitUntil}. */
export interface WaitUntilOptions extends WaitOptions {
  /**
   * Milliseconds from the end of one check to the start of the next.
   *
   * @defaultValue 100
   */
  interval?: number | undefined;
}

/**
 * Calls `condition` repeatedly until it returns a truthy value, and resolves with that value.
 *
 * The first check starts at once. `condition` may be async, and checks never overlap. If a check throws, the
 * call rejects with that error.
 *
 * Cancel safety: the call rejects at once, and no further check starts. A check that is running has its
 * signal aborted, but is not awaited.
 *
 * @example
 * ```ts
 * import { waitUntil } from 'millrace';
 *
 * let checks = 0;
 * const findPort = async () => (++checks < 3 ? undefined : 8080);
 *
 * console.log(await waitUntil(findPort, { interval: 5 })); // → 8080
 * ```
 */
export function waitUntil<T>(condition: Task<T>, options?: WaitUntilOptions): Promise<Truthy<T>> {
  warnIfDiagnosing('waitUntil', options, 'interval signal timeout');
  let interval: number;
  const poll = async (context: TaskContext): Promise<Truthy<T>> => {
    for (;;) {
      const value = await condition(context);
      if (value) return value as Truthy<T>;
      const signal = internalSignal(context);
      await sleep(interval, { signal });
      if (signal.aborted) throw signal.reason;
    }
  };
  return abandonable('waitUntil', poll, () => {
    checkFunction('condition', condition);
    checkOptions(options);
    interval = checkDuration('interval', orDefault(options?.interval, 100));
    return options;
  });
}
