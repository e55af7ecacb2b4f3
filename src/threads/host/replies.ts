// Invariant: a result on the board is either rung for at once, or was written within `QUIET_MS` of the last message.
// The other side looks at the board once more a little after each message, so no result waits for a slow call.
import type { Board } from '../wire/board.js';
import { cloneError, pack } from '../wire/errors.js';
import type { FromThread, Pace, Verdict } from '../wire/messages.js';
import { type Port, post } from '../wire/ports.js';
import { checkAttached, hasTransfers, takeTransfers } from '../wire/transfer.js';

const QUIET_MS = 0.8;

/** Sends the thread's answers, and measures how long its calls take. */
export class Replies {
  readonly #port: Port;
  readonly #board: Board | undefined;
  #spokeAt = -Infinity;
  #busySince = 0;
  #calls = 0;

  constructor(port: Port, board: Board | undefined) {
    this.#port = port;
    this.#board = board;
  }

  /** Calls have come to a thread that had none. */
  wake(): void {
    this.#busySince = performance.now();
    this.#calls = 0;
  }

  /** A call that took a turn has ended. */
  count(): void {
    this.#calls++;
  }

  value(id: number, method: string, value: unknown, lent: boolean, endsBatch: boolean): void {
    if (lent || !this.#write(id, value)) this.#post(id, method, 'value', value, lent);
    else if (endsBatch || performance.now() - this.#spokeAt > QUIET_MS) this.ring();
  }

  failure(id: number, method: string, verdict: Verdict, error: unknown, lent: boolean): void {
    this.#post(id, method, verdict, pack(error), lent);
  }

  ring(): void {
    this.say(this.#pace());
  }

  say(message: FromThread, transfers?: readonly object[]): void {
    post(this.#port, message, transfers);
  }

  #write(id: number, value: unknown): boolean {
    try {
      return !hasTransfers([value]) && this.#board?.write(id, value) === true;
    } catch {
      // A getter threw, as it will again when the value is posted.
      return false;
    }
  }

  #post(id: number, method: string, verdict: Verdict, result: unknown, lent: boolean): void {
    const reply = { type: 'reply', pace: this.#pace(), id, verdict, result, lent } as const;
    this.#board?.keepPlace(id);
    try {
      this.say(reply, checkAttached(takeTransfers([result])));
    } catch (error) {
      this.say({ ...reply, verdict: 'misuse', result: pack(cloneError(`the result of ${method}`, error)) });
    }
  }

  #pace(): Pace {
    const time = (this.#spokeAt = performance.now());
    if (this.#calls === 0) return NaN;
    const pace = (time - this.#busySince) / this.#calls;
    this.#busySince = time;
    this.#calls = 0;
    return pace;
  }
}
