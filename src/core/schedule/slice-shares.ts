// Divides one time slice among the objects that compete for it.
//
// Async loops need no help to be fair, because each `await` lets the other loops take a step. A synchronous loop, such
// as a pipeline of synchronous stages, never lets another microtask run. Such a loop would spend the whole slice, be
// the first to be deferred, and so be the first to resume, for ever. So an object may run without a break only for its
// share of the slice. After that, its own callers are deferred, and the other objects use what is left.
import type { Resource } from '../wait/resource.js';

/** With thousands of objects, an equal share would be over before any work was done. This is a fraction of a slice. */
const SMALLEST_SHARE = 1 / 50;
/** The least time between two calls of `sample` that are recorded, as a fraction of a slice. */
const SAMPLE_INTERVAL = SMALLEST_SHARE / 2;

export class SliceShares {
  /** Whether any object has spent its share. */
  isAnySpent = false;
  /** The size of each share, as a fraction of the slice. */
  readonly #size: number;
  /** The objects that have spent their shares. */
  readonly #spent = new Set<Resource>();
  /**
   * For each object that has run since the last break, how much of the slice had been used when it began. A break is a
   * moment at which a newly queued microtask gets to run.
   */
  readonly #runningSince = new Map<Resource, number>();
  #sampledAt = 0;

  /** `objectCount` is the number of objects that have callers to resume at the start of the slice. */
  constructor(objectCount: number) {
    this.#size = Math.max(1 / objectCount, SMALLEST_SHARE);
  }

  /** Notes that `object` is running, at a moment when the fraction `sliceUsed` of the slice has gone. */
  record(object: Resource, sliceUsed: number): void {
    const since = this.#runningSince.get(object);
    if (since === undefined) {
      if (this.#runningSince.size === 0) void Promise.resolve().then(this.#noteBreak);
      this.#runningSince.set(object, sliceUsed);
    } else if (sliceUsed - since >= this.#size) {
      this.#spent.add(object);
      this.isAnySpent = true;
    }
  }

  /** `record` for fast operations. Recording all of those would slow a channel by a tenth, so this skips most calls. */
  sample(object: Resource, sliceUsed: number): void {
    if (sliceUsed - this.#sampledAt < SAMPLE_INTERVAL) return;
    this.#sampledAt = sliceUsed;
    this.record(object, sliceUsed);
  }

  isSpentBy(object: Resource): boolean {
    return this.isAnySpent && this.#spent.has(object);
  }

  readonly #noteBreak = (): void => this.#runningSince.clear();
}
