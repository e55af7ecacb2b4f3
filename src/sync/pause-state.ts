// The state behind a pause token. Invariants:
// - `working` counts the work that may be running. Work enters only while no pause is requested,
//   except for work that must not be held up: a drain, or a parked worker whose wait was cancelled.
// - A pause is confirmed exactly when it is requested and `working` is 0.
import { plural } from '../core/arguments.js';
import { done } from '../core/schedule/time-slice.js';
import { codedError } from '../core/errors.js';
import { ignore } from '../core/failure.js';
import { nodesOf } from '../core/collections/list.js';
import { refusal, type WaitOptions } from '../core/options.js';
import type { Resource } from '../core/hooks.js';
import { WaitQueue } from '../core/wait/wait-queue.js';
import { isCancelPending, listener, type Waiter } from '../core/wait/waiter.js';

/** Runs as a parked waiter ends, whether by a resume or by cancellation. */
type OnUnpark = (() => void) | undefined;

export class PauseState implements Resource {
  readonly label: string;
  requested = false;
  working = 0;
  readonly pausers = new WaitQueue();
  readonly parked = new WaitQueue<OnUnpark>();
  /** Whether some `pause()` has resolved, so that the request stands until `resume()`. */
  #confirmed = false;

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
    this.#confirmed = true;
    this.pausers.grantAll();
  }

  pause(options: WaitOptions | undefined): Promise<void> {
    const refused = refusal(this, 'pause', options);
    if (refused !== undefined) return refused;
    if (this.working === 0) {
      this.requested = this.#confirmed = true;
      return done(this, 'pause');
    }
    if (options?.timeout !== 0) this.requested = true;
    return this.pausers.park(this, 'pause', undefined, options);
  }

  resume(): void {
    this.requested = this.#confirmed = false;
    this.pausers.failAll(() =>
      codedError('ERR_PAUSE_RESUMED', `pause on ${this.label} was resumed before it was confirmed`),
    );
    for (const waiter of nodesOf(this.parked)) {
      // The abort that withdrew the pause may be on its way to this waiter too.
      if (isCancelPending(waiter)) continue;
      waiter.payload?.();
      waiter.grant();
    }
  }

  /** Calls back inside the next `resume()`, so `callback` must run no user code. Discard the result to withdraw. */
  onResume(callback: () => void): Waiter<OnUnpark> {
    return listener<OnUnpark>(this, '', undefined, callback, ignore).join(this.parked);
  }

  withdrawn(waiter: Waiter): void {
    if (waiter.operation !== 'pause') (waiter.payload as OnUnpark)?.();
    else if (this.pausers.size === 0 && !this.#confirmed) this.resume();
  }

  describe(): string {
    return `${plural(this.working, 'call')} running, ${this.parked.size} parked`;
  }
}
