// The calls that wait for an actor, of any kind. Invariants:
// - Calls start in the order in which they were made.
// - Calls wait in `blocked` only while `queued` is full. They are wait queues and not a Channel's ring buffer,
//   so that an aborted call leaves in O(1) from anywhere and frees its place.
// - The actor's own errands, such as a timer's tick, queue with the calls and take none of their room.
import type { CallerContext } from '../core/platform/async-context.js';
import { done, rejected } from '../core/schedule/time-slice.js';
import { Context } from '../core/run/context.js';
import type { ErrorHandler } from '../core/failure.js';
import { report } from '../core/run/error-sink.js';
import { Job } from '../core/run/job.js';
import { nodesOf } from '../core/collections/list.js';
import { rejectIfCannotStart, type WaitOptions } from '../core/options.js';
import { Shutdown, type Stoppable, stoppedError } from '../core/run/shutdown.js';
import { WaitQueue } from '../core/wait/wait-queue.js';
import { isCancelPending, Waiter } from '../core/wait/waiter.js';
import { timedOut } from '../core/wait/resource.js';
import type { PauseState } from '../sync/pause-state.js';
import type { ActorStats, Settings } from './options.js';

/** Stands in until a call has to wait for room, which in most actors is never. */
const NONE_BLOCKED = /* @__PURE__ */ new WaitQueue<never>();

export abstract class Inbox<M> implements Stoppable {
  readonly gate: PauseState | undefined;
  /** Calls and errands that have ended, and those of them that threw. */
  #handled = 0;
  #failures = 0;
  #label: string;
  readonly #capacity: number;
  readonly #onError: ErrorHandler | undefined;
  readonly #queued = new WaitQueue<M>();
  #blocked: WaitQueue<M> = NONE_BLOCKED;
  #tells = 0;
  #errands = 0;
  #dropped = 0;
  #shutdown: Shutdown | undefined;

  constructor(settings: Settings) {
    this.#label = settings.label;
    this.#capacity = settings.capacity;
    this.gate = settings.gate;
    this.#onError = settings.onError;
  }

  /** There may be something to do. It must run none of the user's code in this stack. */
  abstract wake(): void;
  abstract abort(): void;
  /** Whether a call could start now. */
  protected abstract isFree(): boolean;
  protected abstract countRunning(): number;
  /** What `stats` gives has changed, or is about to, other than by a new call. */
  changed?(): void;
  /** The object's code has thrown, and whoever is to hear of that has. */
  failed?(error: unknown): void;

  get label(): string {
    return this.#label;
  }

  get capacity(): number {
    return this.#capacity;
  }

  get hasOnError(): boolean {
    return this.#onError !== undefined;
  }

  countHandled(): void {
    this.#handled++;
  }

  countFailure(): void {
    this.#failures++;
  }

  protected rename(label: string): void {
    this.#label = label;
  }

  /** Made on demand, to keep an idle actor small. */
  get shutdown(): Shutdown {
    return (this.#shutdown ??= new Shutdown(this));
  }

  get phase(): Shutdown['phase'] {
    return this.#shutdown === undefined ? 'running' : this.#shutdown.phase;
  }

  get stopping(): boolean {
    return this.#shutdown !== undefined && this.#shutdown.phase !== 'running';
  }

  /** A drain finishes even during a pause. */
  get paused(): boolean {
    return this.gate !== undefined && this.gate.requested && !this.stopping;
  }

  /** Whether no call waits, though an errand may. */
  get empty(): boolean {
    return this.#queued.size === this.#errands && this.#blocked.size === 0;
  }

  get hasMail(): boolean {
    return this.#queued.size + this.#blocked.size > 0;
  }

  ask<R>(message: M, options: WaitOptions | undefined): Promise<R> {
    const refused = options !== undefined || this.stopping ? this.#refuseAsk(options) : undefined;
    if (refused !== undefined) return refused;
    const call = new Waiter(this, 'ask', message, new Job(this, options?.signal));
    call.join(this.#hasRoom() ? this.#queued : this.#blockedQueue());
    this.wake();
    return call.wait(options);
  }

  tell(message: M, options: WaitOptions | undefined): Promise<void> {
    const refused = this.refusal('tell', options);
    if (refused !== undefined) return refused;
    if (this.tryTell(message)) return done(this, 'tell');
    this.wake();
    return this.#blockedQueue().park(this, 'tell', message, options, new Job(this));
  }

  tryTell(message: M): boolean {
    if (this.stopping || !this.#hasRoom()) return false;
    new Waiter(this, 'tell', message, new Job(this)).join(this.#queued);
    this.#tells++;
    this.wake();
    return true;
  }

  /** Queues work of the actor's own. It fails as a `tell` does. */
  sendErrand(message: M, job: Job): Waiter<M> {
    this.#errands++;
    this.wake();
    return new Waiter(this, 'timer', message, job).join(this.#queued);
  }

  recallErrand(errand: Waiter<M>): void {
    if (errand.queue === undefined) return;
    errand.leave();
    this.#errands--;
  }

  refusal(operation: string, options: WaitOptions | undefined): Promise<never> | undefined {
    return (
      rejectIfCannotStart(this, operation, options) ??
      (this.stopping ? rejected(this, operation, this.stoppedError(operation)) : undefined)
    );
  }

  stoppedError(operation: string): Error {
    return stoppedError(this, operation, this.#shutdown?.crash);
  }

  stats(): ActorStats {
    const queued = this.#queued.size - this.#errands;
    return {
      state: this.phase,
      running: this.countRunning(),
      queued,
      capacity: this.#capacity,
      waiting: queued - this.#tells + this.#blocked.size,
      handled: this.#handled,
      failed: this.#failures,
      dropped: this.#dropped,
      restarts: 0,
    };
  }

  spareCapacity(): number {
    return 0;
  }

  withdrawn(): void {
    this.changed?.();
    this.admit();
    // With nothing left to run, the actor lets go of a pause or a delay that it waits on.
    if (this.empty) this.wake();
  }

  drain(): void {
    this.wake();
  }

  /** A failure that has no caller. Without `onError` it is an unhandled rejection, or with `quietly` it is discarded. */
  report(error: unknown, quietly = false): void {
    if (!quietly || this.#onError !== undefined) report(error, this.#onError);
  }

  /** `report` in a caller's context, but as a job of its own: the caller does not wait for what `onError` does. */
  reportFor(caller: CallerContext | undefined, error: unknown, quietly = false): void {
    if (quietly && this.#onError === undefined) return;
    const job = new Job(this, undefined, 0, caller);
    job.start((thrown) => this.report(thrown), error);
    job.end();
  }

  /** A call has thrown. Gives the error to its caller, or else to `onError`. */
  fail(call: Waiter, error: unknown): void {
    this.countFailure();
    const job = call.job as Job;
    const echoes = job.isCancellation(error);
    if (call.pending) call.fail(error);
    else if (!echoes) this.reportFor(job.caller, error, call.operation === 'ask');
    // Ending as its signal asked is no fault of the object's.
    if (!echoes || !(this.phase === 'aborting' || Context.wasSignalRead(job.context))) this.failed?.(error);
  }

  /** Accounts for `tell`s that an abort has discarded. */
  drop(tells: readonly Waiter[]): void {
    this.#dropped += tells.length;
    for (const tell of tells) this.reportFor(tell.job?.caller, this.stoppedError('tell'), true);
  }

  /** Takes out the call or errand that is next, if any. `admit` must follow once that counts as running. */
  protected shift(): Waiter<M> | undefined {
    if (this.#queued.size === this.#errands) this.admit();
    const call = this.#queued.first;
    if (call === undefined) return undefined;
    call.leave();
    if (call.pending) return call;
    if (call.operation === 'tell') this.#tells--;
    else this.#errands--;
    return call;
  }

  protected admit(): void {
    if (this.#blocked.size > 0) this.#admitBlocked();
  }

  /** Rejects the callers whose call has not started. Gives the accepted `tell`s, which have no caller left. */
  protected failAll(errorFor: (call: Waiter<M>) => unknown): Waiter<M>[] {
    const tells: Waiter<M>[] = [];
    for (const queue of [this.#queued, this.#blocked]) {
      queue.failAll((call) =>
        call.pending ? errorFor(call) : call.operation === 'tell' && tells.push(call),
      );
    }
    this.#tells = this.#errands = 0;
    this.changed?.();
    return tells;
  }

  /** The calls that have a caller waiting, and have not started. */
  protected callers(): Waiter<M>[] {
    return [...nodesOf(this.#queued), ...nodesOf(this.#blocked)].filter((call) => call.pending);
  }

  #refuseAsk(options: WaitOptions | undefined): Promise<never> | undefined {
    const refused = this.refusal('ask', options);
    const wouldWait = options?.timeout === 0 && (this.hasMail || !this.isFree());
    return refused ?? (wouldWait ? rejected(this, 'ask', timedOut(this, 'ask', 0)) : undefined);
  }

  #blockedQueue(): WaitQueue<M> {
    return this.#blocked === NONE_BLOCKED ? (this.#blocked = new WaitQueue()) : this.#blocked;
  }

  #fits(): boolean {
    const calls = this.#queued.size - this.#errands;
    // With no capacity, the one call that is about to start passes through the mailbox.
    return calls < this.#capacity || (calls === 0 && this.isFree());
  }

  #hasRoom(): boolean {
    return this.#blocked.size === 0 && this.#fits();
  }

  #admitBlocked(): void {
    for (let call; (call = this.#blocked.first) && !isCancelPending(call) && this.#fits();) {
      if (call.operation === 'tell') {
        call.grant();
        this.#tells++;
      } else {
        call.leave();
      }
      call.join(this.#queued);
    }
  }
}
