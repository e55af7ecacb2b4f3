import { released, hooks } from '../core/hooks.js';
import { tag } from '../core/tag.js';

/**
 * What a caller holds after it has acquired a {@link Semaphore}, a {@link Mutex} or a key of a
 * {@link KeyedLimiter}.
 *
 * Declare the permit with `using` to release it at the end of the block, or call `release` in a `finally`.
 *
 * @example
 * ```ts
 * import { Mutex } from 'millrace';
 *
 * const mutex = new Mutex();
 * const permit = await mutex.acquire();
 * try {
 *   console.log(mutex.stats().locked); // → true
 * } finally {
 *   permit.release();
 * }
 * ```
 */
export interface Permit extends Disposable {
  /** Releases what was acquired. Calling it again does nothing. */
  release(): void;
}

/** The semaphore or limiter from which a permit was taken. */
interface PermitSource {
  giveBack(weight: number): void;
}

export class HeldPermit implements Permit {
  #source: PermitSource | undefined;
  readonly #weight: number;

  constructor(source: PermitSource, weight: number) {
    this.#source = source;
    this.#weight = weight;
  }

  static {
    tag(this, 'Permit');
  }

  release(): void {
    const source = this.#source;
    this.#source = undefined;
    if (hooks.observers !== undefined) released(this);
    source?.giveBack(this.#weight);
  }

  [Symbol.dispose](): void {
    this.release();
  }
}
