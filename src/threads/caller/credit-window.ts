// Decides how many calls one thread may have at a time. More calls make larger batches, which is faster, but a call
// that has been sent may end up behind a slow call. Invariants:
// - The window is about as many calls as the thread finishes in `HORIZON_MS`. It is 1 until that has been measured.
// - A call that is taken back stays in the thread's message queue. So that such calls cannot pile up in a blocked
//   thread, the thread gets no more calls until it has shown that it is reading messages again.
import { SLOTS } from '../wire/shared-buffer.js';
import type { Pace } from '../wire/messages.js';
import type { CallsInFlight } from './calls-in-flight.js';

const HORIZON_MS = 2;
const MAX_CALLS_OF_ONE_KIND = SLOTS / 2;

export class CreditWindow {
  /**
   * False from when we send a ping until the thread answers. Calls of `concurrent` methods wait only for that answer.
   * They must not wait for the running call to end, because that call may be waiting for one of them.
   */
  isListening = true;
  readonly #max: number;
  /** The most serial calls that the thread may have. A serial call is a call whose method is not `concurrent`. */
  #window = 1;

  constructor(oneAtATime: boolean) {
    this.#max = oneAtATime ? 1 : MAX_CALLS_OF_ONE_KIND;
  }

  hasRoom(calls: CallsInFlight, concurrent: boolean): boolean {
    return concurrent
      ? this.isListening && calls.concurrentCount < MAX_CALLS_OF_ONE_KIND
      : calls.serialCount < this.#window;
  }

  updatePace(pace: Pace): void {
    const fits = Number.isNaN(pace) ? this.#window : Math.min(Math.floor(HORIZON_MS / pace), this.#max);
    this.#window = Math.max(1, fits);
  }

  /** Shrinks the window until the thread next reports its pace. */
  limit(max: 0 | 1): void {
    this.#window = Math.min(this.#window, max);
  }
}
