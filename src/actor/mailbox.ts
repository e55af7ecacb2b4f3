// The one worker loop under every actor of this thread. Invariants:
// - At most one call, errand or chore has the turn.
// - Only the loop starts one, and it never runs in a caller's stack.
import type { CallerContext } from '../core/platform/async-context.js';
import { shouldYield, resolvedAfterYield, soon, shouldYieldAfterGrant } from '../core/schedule/time-slice.js';
import type { Context } from '../core/run/context.js';
import type { Failure } from '../core/failure.js';
import { callTask, Job, type JobListener } from '../core/run/job.js';
import type { Waiter } from '../core/wait/waiter.js';
import { Inbox } from './inbox.js';
import { type Chore, Upkeep } from './upkeep.js';

/** Callbacks and not `await`, which takes a tenth longer per call. They last only while the loop has work. */
interface Loop extends JobListener {
  readonly proceed: () => void;
}

export abstract class Mailbox<M> extends Inbox<M> {
  #looping = false;
  #call: Waiter<M> | undefined;
  #upkeep: Upkeep | undefined;

  protected abstract handle(message: M, context: Context): unknown;
  /** An abort reaches whatever runs beside the turn. */
  protected interrupt?(reason: unknown): void;
  /** No call waits or runs, though an errand may be about to. */
  protected idle?(): void;
  /** The last turn is over. A rejection fails the stop. */
  protected cleanUp?(): Promise<void>;

  /** The job that has the turn. */
  get turn(): Job | undefined {
    return this.#call === undefined ? this.#upkeep?.job : this.#call.job;
  }

  get hasChore(): boolean {
    return this.#upkeep !== undefined && this.#upkeep.pending;
  }

  wake(): void {
    if (!this.#looping && this.phase !== 'stopped') this.#loop();
  }

  abort(): void {
    const operation = this.#call?.operation ?? (this.turn === undefined ? 'a task' : 'start');
    const reason = (this.shutdown.reason = this.stoppedError(operation));
    const tells = this.failAll((call) => this.stoppedError(call.operation));
    this.wake();
    // The running call is asked to end, and its caller gets whatever it then returns or throws.
    this.turn?.abort(reason);
    this.interrupt?.(reason);
    this.drop(tells);
  }

  describe(): string {
    const { queued, capacity, waiting } = this.stats();
    return `${this.activity()}, mailbox ${queued}/${capacity} full, ${waiting} waiting`;
  }

  protected activity(): string {
    return this.turn !== undefined ? 'busy' : this.paused ? 'paused' : 'idle';
  }

  protected isFree(): boolean {
    return this.turn === undefined && !this.hasChore && !this.paused;
  }

  protected countRunning(): number {
    return this.#call === undefined ? 0 : 1;
  }

  /** Whether a call still waits for the actor. */
  protected isWanted(): boolean {
    return !this.empty;
  }

  /** Has `chore` run before any further call, after `delay` ms. A stop that leaves no call to run skips it. */
  protected interpose(chore: Chore, caller: CallerContext, delay = 0): void {
    (this.#upkeep ??= new Upkeep(this)).plan(chore, caller, delay);
    this.wake();
  }

  /** If a pause is requested, has the loop run again after it, and gives true. */
  protected awaitResume(): boolean {
    if (!this.paused) return false;
    (this.#upkeep ??= new Upkeep(this)).awaitResume();
    return true;
  }

  #loop(): void {
    const loop: Loop = {
      proceed: () => this.#proceed(loop),
      returned: (value) => this.#returned(loop, value),
      threw: (error) => this.#threw(loop, error),
    };
    this.#looping = true;
    this.#upkeep?.woken();
    soon(this, 'turn', loop.proceed);
  }

  #proceed(loop: Loop): void {
    for (let call = this.#begin(); call !== undefined; call = this.#begin()) {
      try {
        const result = (call.job as Job).start(Mailbox.#handle, call, loop);
        if (result instanceof Promise) return;
        call.grant(result);
      } catch (error) {
        this.fail(call, error);
      }
      if (!this.#endCall(loop, call)) return;
    }
    this.#withoutCall(loop.proceed);
  }

  #returned(loop: Loop, value: unknown): void {
    const call = this.#call as Waiter<M>;
    call.grant(value);
    if (this.#endCall(loop, call)) this.#proceed(loop);
  }

  #threw(loop: Loop, error: unknown): void {
    const call = this.#call as Waiter<M>;
    this.fail(call, error);
    if (this.#endCall(loop, call)) this.#proceed(loop);
  }

  // Static, so that an actor holds no closure.
  static #handle(this: void, call: Waiter, context: Context): unknown {
    return (call.resource as Mailbox<unknown>).handle(call.payload, context);
  }

  /** Gives the call that is to run now, if any may. */
  #begin(): Waiter<M> | undefined {
    if (this.hasChore || this.paused) return undefined;
    const call = this.shift();
    if (call === undefined) return undefined;
    // Timers that overrun may never leave the loop without work.
    if (!call.pending && call.operation === 'timer' && this.empty) this.idle?.();
    this.#call = call;
    this.changed?.();
    this.gate?.enter();
    this.admit();
    return call;
  }

  /** Whether the loop may go straight on. If not, it goes on with `proceed` after the event loop's turn. */
  #endCall(loop: Loop, call: Waiter<M>): boolean {
    this.#call = undefined;
    this.countHandled();
    this.changed?.();
    (call.job as Job).end();
    this.gate?.leave();
    if (call.operation === 'ask' ? !shouldYieldAfterGrant(this) : !shouldYield(this)) return true;
    this.#proceedLater(loop);
    return false;
  }

  #proceedLater(loop: Loop): void {
    void resolvedAfterYield(this, 'turn', undefined).then(loop.proceed);
  }

  /** No call can start. The loop ends, or goes on with `proceed` after a chore. */
  #withoutCall(proceed: () => void): void {
    if (this.#upkeep !== undefined || this.gate !== undefined || this.stopping) return this.#heldUp(proceed);
    this.#looping = false;
    this.idle?.();
  }

  #heldUp(proceed: () => void): void {
    if (this.stopping && !this.isWanted()) {
      if (this.shutdown.held) this.#looping = false;
      else void this.#finish();
    } else if (this.#upkeep?.due && !this.paused) {
      void this.#upkeep.run().then(proceed);
    } else {
      this.#looping = false;
      this.#upkeep?.woken();
      if (!this.hasChore) this.#upkeep = undefined;
      if (this.empty && !this.hasChore) this.idle?.();
      if (!this.#looping && (this.hasChore || this.hasMail)) this.awaitResume();
    }
  }

  async #finish(): Promise<void> {
    const { shutdown } = this;
    this.#upkeep?.cancel();
    let cleanup: Failure | undefined;
    const job = new Job(this, undefined, 1, shutdown.stopper);
    this.gate?.enter();
    try {
      if (this.cleanUp !== undefined) await job.start(callTask, () => this.cleanUp?.());
    } catch (error) {
      if (shutdown.crash === undefined) cleanup = { error };
      else this.report(error);
    }
    job.end();
    this.gate?.leave();
    shutdown.finish(cleanup);
  }
}
