import { released } from '../../core/hooks.js';
import { tag } from '../../core/tag.js';

/**
 * A resource that has been borrowed with {@link Pool.acquire}.
 *
 * Declare the lease with `using` to release it at the end of the block, or call `release` in a `finally`.
 * Only the first call of `release` or `discard` has an effect, so it is safe to discard a lease that was
 * declared with `using`.
 */
export interface Lease<R> extends Disposable {
  /** The resource. Do not use it after the lease has been released or discarded. */
  readonly value: R;
  /** Returns the resource to the pool, for another caller to use. */
  release(): void;
  /** Destroys the resource instead of returning it to the pool. Call this when the resource is broken. */
  discard(): void;
}

/** The `Lease` that users get. It calls `end` at most once, to say whether the resource can be used again. */
export class HeldLease<R> implements Lease<R> {
  readonly value: R;
  #end: ((isBroken: boolean) => void) | undefined;

  constructor(value: R, end: (isBroken: boolean) => void) {
    this.value = value;
    this.#end = end;
  }

  static {
    tag(this, 'Lease');
  }

  release(): void {
    this.#endOnce(false);
  }

  discard(): void {
    this.#endOnce(true);
  }

  [Symbol.dispose](): void {
    this.release();
  }

  #endOnce(isBroken: boolean): void {
    const end = this.#end;
    this.#end = undefined;
    released(this);
    end?.(isBroken);
  }
}
