import { released, seam } from '../core/seam.js';
import { tag } from '../core/tag.js';

/** A hold on a semaphore or a mutex. `using` releases it at the end of the block. */
export interface Permit extends Disposable {
  /** Gives the hold back. Later calls do nothing. */
  release(): void;
}

interface Lender {
  giveBack(weight: number): void;
}

export class HeldPermit implements Permit {
  #lender: Lender | undefined;
  readonly #weight: number;

  constructor(lender: Lender, weight: number) {
    this.#lender = lender;
    this.#weight = weight;
  }

  static {
    tag(this, 'Permit');
  }

  release(): void {
    const lender = this.#lender;
    this.#lender = undefined;
    if (seam.observers !== undefined) released(this);
    lender?.giveBack(this.#weight);
  }

  [Symbol.dispose](): void {
    this.release();
  }
}
