// Invariant: a result on the board is either rung for at once, or was written within `QUIET_MS` of the last message.
// The other side looks at the board once more a little after each message, so no result waits for a slow call.
import { nextTurn, startRealTimer } from '../../core/platform/event-loop.js';
import type { Board } from '../wire/board.js';
import { cloneError, pack } from '../wire/errors.js';
import type { FromThread, Pace, Verdict } from '../wire/messages.js';
import { type Port, post } from '../wire/ports.js';
import { checkAttached, hasTransfers, takeTransfers } from '../wire/transfer.js';
import { flushOutput, hasPendingOutput } from './output.js';

const QUIET_MS = 0.8;
/** If the user takes over a worker's `stdout` and never reads it, a flush never ends. The process waits only this long. */
const MAX_FLUSH_MS = 1000;

/** Sends the thread's answers, and measures how long its calls take. */
export class Replies {
  readonly #port: Port;
  readonly #board: Board | undefined;
  #spokeAt = -Infinity;
  #busySince = 0;
  #calls = 0;
  #hasSelfCalls = false;
  #isBusyWithOwnWork = false;
  #isFlushing = false;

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
    // A result in the shared buffer could be read before the message about output, so such a result is posted.
    if (this.#announceOutput() || lent || !this.#write(id, value))
      this.#post(id, method, 'value', value, lent);
    else if (endsBatch || performance.now() - this.#spokeAt > QUIET_MS) this.ring();
  }

  failure(id: number, method: string, verdict: Verdict, error: unknown, lent: boolean): void {
    this.#announceOutput();
    this.#post(id, method, verdict, pack(error), lent);
  }

  ring(): void {
    this.say(this.#pace());
  }

  say(message: FromThread, transfers?: readonly object[]): void {
    post(this.#port, message, transfers);
  }

  /** The caller's side cannot count the object's calls on `self`, but has to keep the process alive for them. */
  setHasSelfCalls(pending: boolean): void {
    if (pending === this.#hasSelfCalls) return;
    this.#hasSelfCalls = pending;
    this.#announceOutput();
    this.say({ type: 'mail', pending });
  }

  /** Shows a pool that a timer or a call on `self` is running here, so that the pool prefers another thread. */
  setBusyWithOwnWork(isBusy: boolean): void {
    if (isBusy === this.#isBusyWithOwnWork || this.#board === undefined) return;
    this.#isBusyWithOwnWork = isBusy;
    this.#board.occupied = isBusy;
  }

  /**
   * The process may exit as soon as the last call is answered, which would lose what the call printed. So we ask the
   * caller's side to stay alive until the output has arrived. Returns true if it has just sent that request.
   */
  #announceOutput(): boolean {
    if (this.#isFlushing || !hasPendingOutput()) return false;
    this.#isFlushing = true;
    this.say({ type: 'output', pending: true });
    void this.#flushOutput();
    return true;
  }

  async #flushOutput(): Promise<void> {
    let isFlushed = true;
    while (isFlushed && hasPendingOutput()) isFlushed = await flushWithinLimit();
    this.#isFlushing = false;
    this.say({ type: 'output', pending: false });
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
    const time = performance.now();
    this.#spokeAt = time;
    if (this.#calls === 0) return NaN;
    const pace = (time - this.#busySince) / this.#calls;
    this.#busySince = time;
    this.#calls = 0;
    return pace;
  }
}

function flushWithinLimit(): Promise<boolean> {
  return new Promise((resolve) => {
    // If a slow call blocked this thread, the flush has only to be noticed. So we let messages in before giving up.
    const stopTimer = startRealTimer(MAX_FLUSH_MS, () => nextTurn(() => resolve(false)));
    void flushOutput().then(() => {
      stopTimer();
      resolve(true);
    });
  });
}
