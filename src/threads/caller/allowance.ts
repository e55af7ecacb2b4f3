// How many calls a thread may have. Invariants:
// - It is about as many as it gets through in `HORIZON_MS`, and one until that is known.
// - A call that is taken back is still in the thread's queue, so the thread gets no more until it has shown that it reads that.
import { SLOTS } from '../wire/board.js';
import type { Pace } from '../wire/messages.js';
import type { Load } from './load.js';

const HORIZON_MS = 2;
const MOST_OF_A_KIND = SLOTS / 2;

export class Allowance {
  /** False from a ping to its answer. Calls of `concurrent` methods wait for that, and not for the turn, which may need one. */
  listening = true;
  readonly #most: number;
  /** For calls that take a turn. */
  #window = 1;

  constructor(oneAtATime: boolean) {
    this.#most = oneAtATime ? 1 : MOST_OF_A_KIND;
  }

  admits(load: Load, concurrent: boolean): boolean {
    return concurrent ? this.listening && load.beside < MOST_OF_A_KIND : load.turns < this.#window;
  }

  paced(pace: Pace): void {
    const fits = Number.isNaN(pace) ? this.#window : Math.min(Math.floor(HORIZON_MS / pace), this.#most);
    this.#window = Math.max(1, fits);
  }

  /** Until the next `paced`. */
  limit(most: 0 | 1): void {
    this.#window = Math.min(this.#window, most);
  }
}
