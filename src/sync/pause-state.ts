// The state that a PauseTokenSource shares with its token, and with every actor, pipeline and queue that has the token.
//
// A pause has two steps. `pause()` *requests* it, after which no new work starts. The pause is *confirmed* when the work
// that was running has finished, and only then does `pause()` resolve.
//
// Invariants:
// - `working` counts the work that may be running. New work enters only while no pause is requested. There are two
//   exceptions, which would otherwise hang: a drain, and a paused worker whose wait was cancelled.
// - `paused` is true exactly when a pause is requested and `working` is 0.
import { plural } from '../core/arguments.js';
import { nodesOf } from '../core/collections/list.js';
import { codedError } from '../core/errors.js';
import { ignore } from '../core/failure.js';
import { rejectIfCannotStart, type WaitOptions } from '../core/options.js';
import type { WorkCounter } from '../core/run/job.js';
import { done } from '../core/schedule/time-slice.js';
import type { Resource } from '../core/wait/resource.js';
import { WaitQueue } from '../core/wait/wait-queue.js';
import { internalWaiter, isCancelPending, type Waiter } from '../core/wait/waiter.js';

/** The payload of a wait for the resume. It is called just before that wait ends, by a resume or by cancellation. */
type OnWaitEnd = (() => void) | undefined;

export class PauseState implements Resource, WorkCounter {
  readonly label: string;
  requested = false;
  working = 0;
  /** The callers of `pause()` that wait for the confirmation. */
  readonly pausers = new WaitQueue();
  /** Everything that waits for the resume. */
  readonly parked = new WaitQueue<OnWaitEnd>();
  /** Called after `requested` has been set. It must run none of the user's code. */
  onRequestChange: () => void = ignore;
  /** Whether some `pause()` has resolved. From then on only `resume()` ends the pause, and no cancellation does. */
  #isConfirmed = false;

  constructor(label: string) {
    this.label = label;
  }

  get paused(): boolean {
    return this.requested && this.working === 0;
  }

  enter(): void {
    this.working++;
  }

  leave(): void {
    if (--this.working > 0 || !this.requested) return;
    this.#isConfirmed = true;
    this.pausers.grantAll();
  }

  pause(options: WaitOptions | undefined): Promise<void> {
    const rejection = rejectIfCannotStart(this, 'pause', options);
    if (rejection !== undefined) return rejection;
    // A call with a timeout of 0 is refused if it has to wait, and must then leave no request behind.
    if (this.working === 0 || options?.timeout !== 0) this.#setRequested(true);
    if (this.working > 0) return this.pausers.park(this, 'pause', undefined, options);
    this.#isConfirmed = true;
    return done(this, 'pause');
  }

  resume(): void {
    this.#isConfirmed = false;
    this.#setRequested(false);
    this.pausers.failAll(() =>
      codedError('ERR_PAUSE_RESUMED', `pause on ${this.label} was resumed before it was confirmed`),
    );
    for (const waiter of nodesOf(this.parked)) {
      // If an abort has withdrawn the pause, the same abort may be about to cancel this waiter.
      if (isCancelPending(waiter)) continue;
      waiter.payload?.();
      waiter.grant();
    }
  }

  waitForResume(operation: string, options: WaitOptions | undefined, onWaitEnd?: () => void): Promise<void> {
    return (
      rejectIfCannotStart(this, operation, options) ??
      (this.requested ? this.parked.park(this, operation, onWaitEnd, options) : done(this, operation))
    );
  }

  /** Calls `callback` inside the next `resume()`, so it must run none of the user's code. Discard the result to cancel. */
  onResume(callback: () => void): Waiter<OnWaitEnd> {
    return internalWaiter<OnWaitEnd>(this, '', undefined, callback, ignore).join(this.parked);
  }

  /** When the last caller of `pause()` gives up before the confirmation, nobody wants the pause any more. */
  withdrawn(waiter: Waiter): void {
    if (waiter.operation !== 'pause') (waiter.payload as OnWaitEnd)?.();
    else if (this.pausers.size === 0 && !this.#isConfirmed) this.resume();
  }

  describe(): string {
    return `${plural(this.working, 'call')} running, ${this.parked.size} parked`;
  }

  #setRequested(requested: boolean): void {
    this.requested = requested;
    this.onRequestChange();
  }
}
