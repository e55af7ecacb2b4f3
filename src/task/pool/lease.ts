import { released } from '../../core/seam.js';
import { tag } from '../../core/tag.js';

/** A hold on one resource of a pool. `using` releases it at the end of the block. */
export interface Lease<R> extends Disposable {
  /** The resource. It is not to be used once the lease has ended. */
  readonly value: R;
  /** Gives the resource back. After the first `release` or `discard`, later ones do nothing. */
  release(): void;
  /** Has the resource destroyed, as one that is broken. */
  discard(): void;
}

export class HeldLease<R> implements Lease<R> {
  readonly value: R;
  #end: ((broken: boolean) => void) | undefined;

  constructor(value: R, end: (broken: boolean) => void) {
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

  #endOnce(broken: boolean): void {
    const end = this.#end;
    this.#end = undefined;
    released(this);
    end?.(broken);
  }
}
