import type { Board } from '../wire/board.js';

const LINGER_MS = 0.05;
const MOST_SKIPPED = 256;

/**
 * Waking a thread costs more than a quick call does. So after a lone call, the thread stays awake for a moment in case
 * its caller makes the next at once. Each time that none comes, it leaves out twice as many tries.
 */
export class Linger {
  readonly #board: Board;
  #skipped = 0;
  #toSkip = 0;

  constructor(board: Board) {
    this.#board = board;
  }

  after(id: number): void {
    if (this.#toSkip-- > 0) return;
    const end = performance.now() + LINGER_MS;
    let came: boolean;
    do came = this.#board.latestOffer !== id;
    while (!came && performance.now() < end);
    this.#toSkip = this.#skipped = came ? this.#skipped >> 1 : Math.min(2 * this.#skipped + 1, MOST_SKIPPED);
  }
}
