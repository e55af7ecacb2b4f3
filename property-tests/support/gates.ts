// Controls when a user's function ends: synchronously, after a few microtasks, or when a `release` command opens its
// gate. Also has the options that a test passes to `stop`.
import * as fc from 'fast-check';
import { gate, microtasks } from '../../test/support/async.js';
import { command, pick, picks } from './model-runner.js';

const durations = fc.constantFrom<CallPlan['duration']>('gated', 'gated', 'gated', 'sync', 0, 1, 3);
export const callPlans = fc.record(
  { duration: durations, fails: fc.constantFrom(false, false, false, true) },
  { noNullPrototype: true },
);
export interface CallPlan {
  readonly duration: 'gated' | 'sync' | number;
  readonly fails: boolean;
}

export const release = command(35, 'release', { which: picks });

export const stopOptions = {
  mode: fc.constantFrom(undefined, undefined, 'abort'),
  gracePeriod: fc.constantFrom(undefined, undefined, 0, 2),
};

/** The time at which a `stop` that is called now may begin to abort. */
export const abortTime = ({ mode, gracePeriod }: { mode?: unknown; gracePeriod?: number | undefined }) =>
  performance.now() + (mode === 'abort' ? 0 : (gracePeriod ?? Infinity));

export class Gates {
  readonly #open: (() => void)[] = [];

  get size() {
    return this.#open.length;
  }

  /**
   * Calls `conclude` after `duration`, and returns its result. If `duration` is `'sync'`, the result is not a promise.
   */
  after<T>(duration: CallPlan['duration'], conclude: () => T): T | Promise<T> {
    if (duration === 'sync') return conclude();
    if (duration !== 'gated') return microtasks(duration).then(conclude);
    const { promise, open } = gate();
    this.#open.push(open);
    return promise.then(conclude);
  }

  release(which: number) {
    const open = pick(this.#open, which);
    if (open !== undefined) this.#open.splice(this.#open.indexOf(open), 1)[0]!();
  }

  releaseAll() {
    for (const open of this.#open.splice(0)) open();
  }
}
