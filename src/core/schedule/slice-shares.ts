// Divides one time slice among the objects that compete for it.
//
// Async loops need no help to be fair, because each `await` lets the other loops take a step. A synchronous loop, such
// as a pipeline of synchronous stages, never lets another microtask run. Such a loop would spend the whole slice, be
// the first to be deferred, and so be the first to resume, for ever. So an object may run without a break only for its
// share of the slice. After that, its own callers are deferred, and the other objects use what is left.
import type { Resource } from '../wait/resource.js';

/** With thousands of objects, an equal share would be over before any work was done. This is a fraction of a slice. */
const SMALLEST_SHARE = 1 / 50;

interface Share {
  /** The stretch in which the object was last seen. */
  stretch: number;
  /** How much of the slice had been used when the object was first seen in that stretch. */
  startedAt: number;
  isSpent: boolean;
}

export class SliceShares {
  /** Whether any object has spent its share. */
  isAnySpent = false;
  /** The map is weak because nothing replaces the shares of the last slice if the program goes idle. */
  readonly #shares = new WeakMap<Resource, Share>();
  /** The size of each share, as a fraction of the slice. */
  readonly #size: number;
  /** Numbers the current stretch. A stretch is a run of code that lets no newly queued microtask run. */
  #stretch = 0;
  #isWatchingStretch = false;

  /** `objectCount` is the number of objects that have callers to resume at the start of the slice. */
  constructor(objectCount: number) {
    this.#size = Math.max(1 / objectCount, SMALLEST_SHARE);
  }

  /** Notes that `object` is running, at a moment when the fraction `sliceUsed` of the slice has gone. */
  record(object: Resource, sliceUsed: number): void {
    const share = this.#shares.get(object);
    if (share === undefined) {
      this.#shares.set(object, { stretch: this.#stretch, startedAt: sliceUsed, isSpent: false });
      this.#watchStretch();
    } else if (share.stretch !== this.#stretch) {
      share.stretch = this.#stretch;
      share.startedAt = sliceUsed;
      this.#watchStretch();
    } else if (sliceUsed - share.startedAt >= this.#size) {
      share.isSpent = true;
      this.isAnySpent = true;
    }
  }

  isSpentBy(object: Resource): boolean {
    return this.isAnySpent && this.#shares.get(object)?.isSpent === true;
  }

  /** Queues a microtask, which can run only once the current stretch is over. */
  #watchStretch(): void {
    if (this.#isWatchingStretch) return;
    this.#isWatchingStretch = true;
    void Promise.resolve().then(this.#endStretch);
  }

  readonly #endStretch = (): void => {
    this.#isWatchingStretch = false;
    this.#stretch++;
  };
}
