import { checkDuration, checkFunction, checkOptions, orDefault } from '../core/arguments.js';
import { ownSignal, type Task, type TaskContext } from '../core/context.js';
import type { WaitOptions } from '../core/options.js';
import { abandonable } from './abandon.js';
import { sleep } from './sleep.js';

/** `T` without its falsy values. */
export type Truthy<T> = Exclude<T, false | 0 | 0n | '' | null | undefined>;

/** Options of `waitUntil`. */
export interface WaitUntilOptions extends WaitOptions {
  /** Milliseconds from the end of one check to the start of the next. 100 by default. */
  interval?: number | undefined;
}

/**
 * Checks `condition` now and then every `interval`, and gives its first truthy value. A throw ends the wait.
 *
 * Cancel safety: the caller is rejected at once, a running check has its signal aborted, and no other starts.
 */
export function waitUntil<T>(condition: Task<T>, options?: WaitUntilOptions): Promise<Truthy<T>> {
  let interval: number;
  const poll = async (context: TaskContext): Promise<Truthy<T>> => {
    for (;;) {
      const value = await condition(context);
      if (value) return value as Truthy<T>;
      const signal = ownSignal(context);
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
