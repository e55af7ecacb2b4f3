import type { Board } from '../wire/board.js';
import type { Replies } from './replies.js';

/** Tells the other side of the work that an object gives itself, which that side has not handed over and cannot count. */
export class OwnWork {
  readonly #replies: Replies;
  readonly #board: Board | undefined;
  #hasMail = false;
  #hasTurn = false;

  constructor(replies: Replies, board: Board | undefined) {
    this.#replies = replies;
    this.#board = board;
  }

  /** The process waits for a call on `self`, as for any other. */
  setMail(pending: boolean): void {
    if (pending !== this.#hasMail) this.#replies.say({ type: 'mail', pending: (this.#hasMail = pending) });
  }

  /** A pool prefers a thread whose turn is free. */
  setTurn(taken: boolean): void {
    if (taken !== this.#hasTurn && this.#board !== undefined) this.#board.occupied = this.#hasTurn = taken;
  }
}
