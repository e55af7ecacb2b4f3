// The one worker loop under every kind of actor. Invariants:
// - At most one job runs, and calls start in the order in which they were made.
// - Calls wait in `blocked` only while `queued` is full. They are wait queues and not a Channel's ring buffer,
//   so that an aborted call leaves in O(1) from anywhere and frees its place.
// - Only the loop starts a job, and it never runs in a caller's stack.
import { done, fresh, rejected, resolvedLater, soon, stillFresh } from '../core/breath.js';
import { startTimer, type StopTimer } from '../core/clock.js';
import type { Context } from '../core/context.js';
import { type ErrorHandler, type Failure, report } from '../core/failure.js';
import type { CallerContext } from '../core/async-context.js';
import { callTask, type Ending, Job } from '../core/job.js';
import { refusal, type WaitOptions } from '../core/options.js';
import { Shutdown, type Stoppable, stoppedError } from '../core/shutdown.js';
import { WaitQueue } from '../core/wait-queue.js';
import { isDoomed, timedOut, Waiter } from '../core/waiter.js';
import { Turnstile } from '../limit/turnstile.js';
import type { PauseGate } from '../sync/pause-gate.js';
import type { ActorStats, Settings } from './options.js';

/** Upkeep that takes the worker's turn ahead of any call. It must not reject. */
interface Chore {
  readonly task: (context: Context) => Promise<void>;
  readonly caller: CallerContext;
}

/** Callbacks and not `await`, which takes a tenth longer per call. They last only while the loop has work. */
interface Loop extends Ending {
  readonly proceed: () => void;
}

export abstract class Mailbox<M> implements Stoppable {
  readonly label: string;
  readonly #capacity: number;
  readonly #gate: PauseGate | undefined;
  readonly #onError: ErrorHandler | undefined;
  readonly #queued = new WaitQueue<M>();
  readonly #blocked = new WaitQueue<M>();
  #queuedTells = 0;
  #handled = 0;
  #dropped = 0;
  #looping = false;
  #call: Waiter<M> | undefined;
  #choreJob: Job | undefined;
  #chore: Chore | undefined;
  #endDelay: StopTimer | undefined;
  #turnstile: Turnstile | undefined;
  #shutdown: Shutdown | undefined;
  #crash: Failure | undefined;

  constructor(settings: Settings) {
    this.label = settings.label;
    this.#capacity = settings.capacity;
    this.#gate = settings.gate;
    this.#onError = settings.onError;
  }

  /** Made on demand, to keep an idle actor small. */
  get shutdown(): Shutdown {
    return (this.#shutdown ??= new Shutdown(this));
  }

  ask<R>(message: M, options: WaitOptions | undefined): Promise<R> {
    const refused = options !== undefined || this.stopping ? this.#refusal('ask', options) : undefined;
    if (refused !== undefined) return refused;
    const call = this.#newCall('ask', message, options?.signal).join(
      this.#hasRoom() ? this.#queued : this.#blocked,
    );
    this.#wake();
    return call.wait(options);
  }

  tell(message: M, options: WaitOptions | undefined): Promise<void> {
    const refused = this.#refusal('tell', options);
    if (refused !== undefined) return refused;
    if (this.tryTell(message)) return done(this, 'tell');
    this.#wake();
    return this.#blocked.park(this, 'tell', message, options, new Job(this));
  }

  tryTell(message: M): boolean {
    if (this.stopping || !this.#hasRoom()) return false;
    this.#newCall('tell', message).join(this.#queued);
    this.#queuedTells++;
    this.#wake();
    return true;
  }

  stats(): ActorStats {
    return {
      state: this.#shutdown?.phase ?? 'running',
      running: this.#call === undefined ? 0 : 1,
      queued: this.#queued.size,
      capacity: this.#capacity,
      waiting: this.#queued.size - this.#queuedTells + this.#blocked.size,
      handled: this.#handled,
      dropped: this.#dropped,
    };
  }

  describe(): string {
    const { queued, capacity, waiting } = this.stats();
    const activity = this.#job() !== undefined ? 'busy' : this.#paused() ? 'paused' : 'idle';
    return `${activity}, mailbox ${queued}/${capacity} full, ${waiting} waiting`;
  }

  spare(): number {
    return 0;
  }

  withdrawn(): void {
    this.changed?.();
    this.#admit();
    // With nothing left to run, the loop lets go of a pause or a delay that it waits on.
    if (this.empty) this.#wake();
  }

  drain(): void {
    this.#wake();
  }

  abort(): void {
    const tells = this.#failAll((call) => stoppedError(this, call.verb, this.#crash));
    this.#dropped += tells.length;
    this.#wake();
    // The running call is asked to end, and its caller gets whatever it then returns or throws.
    this.#job()?.abort(stoppedError(this, this.#call?.verb ?? 'start', this.#crash));
    if (this.#onError === undefined) return;
    for (const tell of tells) this.#report(tell, stoppedError(this, 'tell', this.#crash));
  }

  get stopping(): boolean {
    return this.#shutdown !== undefined && this.#shutdown.phase !== 'running';
  }

  protected abstract handle(message: M, context: Context): unknown;
  /** A call has thrown, and its caller has been told. */
  protected failed?(error: unknown): void;
  /** What `stats` gives has changed, or is about to, other than by a new call. */
  protected changed?(): void;
  /** The loop has nothing to do. */
  protected idle?(): void;
  /** The last job has returned. A rejection fails the stop. */
  protected cleanUp?(): Promise<void>;

  /** Has `task` run before any further call, after `delay` ms. A stop that leaves no call to run skips it. */
  protected interpose(task: Chore['task'], caller: CallerContext, delay = 0): void {
    this.#chore = { task, caller };
    if (delay > 0) {
      this.#endDelay = startTimer(delay, () => {
        this.#endDelay = undefined;
        this.#wake();
      });
    }
    this.#wake();
  }

  /** Stops for good: queued calls are refused, and `completion` rejects with `error`. */
  protected crash(error: unknown): void {
    this.#crash ??= { error };
    this.shutdown.abort();
  }

  /** Fails every call that has not started, as if the handler had thrown `error` for it. */
  protected failQueued(error: unknown): void {
    for (const tell of this.#failAll(() => error)) this.#report(tell, error);
  }

  protected report(error: unknown): void {
    report(error, this.#onError);
  }

  /** If a pause is requested, has the idle loop run again after it, and gives true. */
  protected awaitResume(): boolean {
    return this.#paused() && !(this.#turnstile ??= new Turnstile(() => this.#wake(), this.#gate)).ask();
  }

  protected get empty(): boolean {
    return this.#queued.size === 0 && this.#blocked.size === 0;
  }

  protected get busy(): boolean {
    return this.#looping || !this.empty;
  }

  #job(): Job | undefined {
    return this.#call?.job ?? this.#choreJob;
  }

  #paused(): boolean {
    return this.#gate !== undefined && this.#gate.requested && !this.stopping;
  }

  /** Whether the loop could start a call now. */
  #free(): boolean {
    return this.#job() === undefined && this.#chore === undefined && !this.#paused();
  }

  #fits(): boolean {
    // With no capacity, the one call that the loop is about to start passes through the mailbox.
    return this.#queued.size < this.#capacity || (this.#queued.size === 0 && this.#free());
  }

  #hasRoom(): boolean {
    return this.#blocked.size === 0 && this.#fits();
  }

  #refusal(verb: string, options: WaitOptions | undefined): Promise<never> | undefined {
    const refused = refusal(this, verb, options);
    if (refused !== undefined) return refused;
    if (this.stopping) return rejected(this, verb, stoppedError(this, verb, this.#crash));
    const wouldWait = verb === 'ask' && options?.timeout === 0 && !(this.#free() && this.empty);
    return wouldWait ? rejected(this, verb, timedOut(this, verb, 0)) : undefined;
  }

  #newCall(verb: string, message: M, signal?: AbortSignal): Waiter<M> {
    return new Waiter(this, verb, message, new Job(this, signal));
  }

  /** Gives the accepted tells, which have no caller left to reject. */
  #failAll(errorFor: (call: Waiter<M>) => unknown): Waiter<M>[] {
    const tells: Waiter<M>[] = [];
    for (const queue of [this.#queued, this.#blocked]) {
      queue.failAll((call) => (call.pending ? errorFor(call) : tells.push(call)));
    }
    this.#queuedTells = 0;
    this.changed?.();
    return tells;
  }

  #admit(): void {
    for (
      let call = this.#blocked.first;
      call && !isDoomed(call) && this.#fits();
      call = this.#blocked.first
    ) {
      if (call.verb === 'tell') {
        call.grant();
        this.#queuedTells++;
      } else {
        call.leave();
      }
      call.join(this.#queued);
    }
  }

  #wake(): void {
    if (!this.#looping && this.#shutdown?.phase !== 'stopped') this.#loop();
  }

  #loop(): void {
    const loop: Loop = {
      proceed: () => this.#proceed(loop),
      returned: (value) => this.#returned(loop, value),
      threw: (error) => this.#threw(loop, error),
    };
    this.#looping = true;
    this.#turnstile?.release();
    soon(this, 'turn', loop.proceed);
  }

  #proceed(loop: Loop): void {
    for (let call = this.#begin(); call !== undefined; call = this.#begin()) {
      try {
        const result = (call.job as Job).start(Mailbox.#handle, call, loop);
        if (result instanceof Promise) return;
        call.grant(result);
      } catch (error) {
        this.#fail(call, error);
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
    this.#fail(call, error);
    if (this.#endCall(loop, call)) this.#proceed(loop);
  }

  /** No call can start. The loop ends, or goes on with `proceed` after a chore. */
  #withoutCall(proceed: () => void): void {
    if (this.empty && this.stopping) {
      void this.#finish();
    } else if (this.#chore !== undefined && this.#endDelay === undefined && !this.#paused()) {
      void this.#runChore(this.#chore).then(proceed);
    } else {
      this.#looping = false;
      if (this.empty && this.#chore === undefined) this.idle?.();
      else this.awaitResume();
    }
  }

  /** Whether the loop may go straight on. If not, it goes on with `proceed` after the event loop's turn. */
  #endCall(loop: Loop, call: Waiter<M>): boolean {
    this.#call = undefined;
    this.#handled++;
    this.changed?.();
    this.#end(call.job as Job);
    if (call.verb === 'ask' ? stillFresh() : fresh()) return true;
    this.#proceedLater(loop);
    return false;
  }

  #proceedLater(loop: Loop): void {
    void resolvedLater(this, 'turn', undefined).then(loop.proceed);
  }

  // Static, so that an actor holds no closure.
  static #handle(this: void, call: Waiter, context: Context): unknown {
    return (call.owner as Mailbox<unknown>).handle(call.payload, context);
  }

  /** Gives the call that is to run now, if any may. */
  #begin(): Waiter<M> | undefined {
    if (this.#chore !== undefined || this.#paused()) return undefined;
    if (this.#queued.size === 0) this.#admit();
    const call = this.#queued.first;
    if (call === undefined) return undefined;
    call.leave();
    if (!call.pending) this.#queuedTells--;
    this.#call = call;
    this.changed?.();
    this.#gate?.enter();
    if (this.#blocked.size > 0) this.#admit();
    return call;
  }

  #end(job: Job): void {
    job.end();
    this.#gate?.leave();
  }

  #fail(call: Waiter<M>, error: unknown): void {
    const abandoned = call.job?.echoes(error);
    if (call.pending) call.fail(error);
    else if (!abandoned && (call.verb === 'tell' || this.#onError !== undefined)) this.#report(call, error);
    this.failed?.(error);
  }

  #report(call: Waiter<M>, error: unknown): void {
    // In the caller's context, but as a job of its own: the caller does not wait for what `onError` does.
    const job = new Job(this, undefined, 0, call.job?.caller);
    job.start((thrown) => this.report(thrown), error);
    job.end();
  }

  async #runChore({ task, caller }: Chore): Promise<void> {
    this.#chore = undefined;
    const job = (this.#choreJob = new Job(this, undefined, 1, caller));
    this.#gate?.enter();
    await job.start((chore, context) => chore(context), task);
    this.#choreJob = undefined;
    this.#end(job);
    await done(this, 'turn');
  }

  async #finish(): Promise<void> {
    this.#endDelay?.();
    this.#chore = this.#endDelay = undefined;
    let cleanup: Failure | undefined;
    const job = new Job(this, undefined, 1, this.shutdown.stopper);
    this.#gate?.enter();
    try {
      if (this.cleanUp !== undefined) await job.start(callTask, () => this.cleanUp?.());
    } catch (error) {
      if (this.#crash === undefined) cleanup = { error };
      else this.report(error);
    }
    job.end();
    this.#gate?.leave();
    this.shutdown.finish(cleanup, this.#crash);
  }
}
