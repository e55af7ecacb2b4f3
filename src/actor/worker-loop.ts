// The loop that takes one envelope at a time from an actor's mailbox, and gives it to the actor's behaviour.
// docs/architecture.md has a drawing of its states. The loop of an ActiveObject is only ever `running`, and then stops.
//
// A stop is a request, which `Shutdown` keeps. While calls remain, a draining loop goes through its states as usual,
// restarts included. The loop enters `stopping`, from any state, once the turn is free and no call is left.
//
// Invariants:
// - At most one job has the *turn*: that of an envelope, of a build, or of the end of a crashed object.
// - Only the loop starts such a job, and never in the stack of a caller.
import type { Failure } from '../core/failure.js';
import { type CallerContext, NOBODY } from '../core/platform/async-context.js';
import { Context } from '../core/run/context.js';
import { Job, type JobListener } from '../core/run/job.js';
import { Shutdown, type Stoppable, stoppedError } from '../core/run/shutdown.js';
import {
  done,
  resolvedAfterYield,
  shouldYield,
  shouldYieldAfterGrant,
  soon,
} from '../core/schedule/time-slice.js';
import { startTimer, type StopTimer } from '../core/schedule/timers.js';
import type { Resource } from '../core/wait/resource.js';
import type { Waiter } from '../core/wait/waiter.js';
import type { PauseState } from '../sync/pause-state.js';
import type { Behavior } from './behavior.js';
import type { Envelope } from './envelope.js';
import { type Consumer, Mailbox } from './mailbox.js';
import type { ActorStats, ActorSettings } from './options.js';
import { Outcomes } from './outcomes.js';

export type LoopState =
  /** The object is being built, or is about to be. Calls wait. */
  | 'starting'
  /** Envelopes are handled, one at a time. */
  | 'running'
  /** The object has crashed. Once the running call has returned, the object is ended. Calls wait. */
  | 'restarting'
  /** The crashed object has ended, and the delay before the next build is passing. Calls wait. */
  | 'backoff'
  /** No call is left, and the behaviour is cleaning up. */
  | 'stopping'
  | 'stopped';

/** How the loop goes on after a wait. `await` would take a tenth longer for each call than these callbacks do. */
interface LoopCallbacks extends JobListener {
  readonly proceed: () => void;
}

export class WorkerLoop<M> implements Consumer, Stoppable {
  readonly mailbox: Mailbox<M>;
  readonly outcomes: Outcomes;
  readonly pause: PauseState | undefined;
  readonly #behavior: Behavior<M>;
  #state: LoopState = 'running';
  /** False while the loop has nothing to do, and so needs `wake`. */
  #isAwake = false;
  #envelope: Envelope<M> | undefined;
  #turn: Job | undefined;
  /** The async context for the step that `starting` or `restarting` is about to take. */
  #stepContext: CallerContext = NOBODY;
  #stopBackoff: StopTimer | undefined;
  #resumeWaiter: Waiter | undefined;
  #shutdown: Shutdown | undefined;

  constructor(behavior: Behavior<M>, settings: ActorSettings) {
    this.#behavior = behavior;
    this.mailbox = new Mailbox(this, settings);
    this.outcomes = new Outcomes(this, settings.errors);
    this.pause = settings.pause;
  }

  get label(): string {
    return this.#behavior.label;
  }

  get parent(): Resource | undefined {
    return this.#behavior.parent;
  }

  get state(): LoopState {
    return this.#state;
  }

  /** The job that has the turn. */
  get turn(): Job | undefined {
    return this.#turn;
  }

  /** Whether the turn is an envelope's. */
  get isHandling(): boolean {
    return this.#envelope !== undefined;
  }

  /** This is made on demand, to keep an idle actor small. */
  get shutdown(): Shutdown {
    return (this.#shutdown ??= new Shutdown(this));
  }

  /** Whether a stop has been requested. It may have finished, too. */
  get isStopping(): boolean {
    return this.#shutdown !== undefined && this.#shutdown.phase !== 'running';
  }

  get isAborting(): boolean {
    return this.#shutdown?.phase === 'aborting';
  }

  /** A drain has to finish even during a pause, so a stopping loop is never paused. */
  get isPaused(): boolean {
    return this.pause !== undefined && this.pause.requested && !this.isStopping;
  }

  /** Whether any call is waiting for the actor. */
  get hasCalls(): boolean {
    return this.mailbox.hasCalls || this.#behavior.hasOtherCalls === true;
  }

  // The transitions that a behaviour asks for.

  /** Enters `starting`, by way of `backoff` if there is a delay. The build runs in `context`. */
  start(context: CallerContext, delay = 0): void {
    this.#stepContext = context;
    if (delay > 0) {
      this.#state = 'backoff';
      this.#stopBackoff = startTimer(delay, () => this.start(context));
    } else {
      this.#state = 'starting';
      this.#stopBackoff = undefined;
      this.wake();
    }
  }

  /** The build is over. If the new object has crashed already, the loop stays in `restarting`. */
  started(): void {
    if (this.#state === 'starting') this.#state = 'running';
  }

  /** Enters `restarting`, unless the object is being ended for a stop. The crashed object is ended in `context`. */
  restart(context: CallerContext): void {
    if (this.#state === 'stopping' || this.#state === 'stopped') return;
    this.#state = 'restarting';
    this.#stepContext = context;
    this.wake();
  }

  // What the mailbox, `Shutdown` and the diagnostics call.

  wake(): void {
    if (!this.#isAwake) this.#wakeUp();
  }

  /** Wakes the loop when the current pause ends. */
  wakeOnResume(): void {
    if (!this.#resumeWaiter?.pending) this.#resumeWaiter = this.pause?.onResume(() => this.wake());
  }

  freeSlots(): number {
    return this.#state === 'running' && this.#turn === undefined && !this.isPaused ? 1 : 0;
  }

  withdrawn(caller: Waiter): void {
    this.mailbox.withdrawn(caller);
  }

  stoppedError(operation: string): Error {
    return stoppedError(this, operation, this.#shutdown?.crash);
  }

  drain(): void {
    this.#behavior.beforeDrain?.();
    this.wake();
  }

  abort(): void {
    const behavior = this.#behavior;
    const otherTells = behavior.beforeAbort?.() ?? [];
    const reason = this.stoppedError(this.#runningOperation());
    this.shutdown.reason = reason;
    const tells = [...this.mailbox.rejectAll((kind) => this.stoppedError(kind)), ...otherTells];
    this.wake();
    // Aborting runs the user's listeners, so the user's code may run from here on. The running call is only asked to
    // end, and its caller still gets whatever the call returns or throws.
    this.#turn?.abort(reason);
    behavior.abort?.(reason);
    if (behavior.drop === undefined) this.outcomes.drop(tells);
    else behavior.drop(tells);
  }

  released(): void {
    this.wake();
  }

  stats(): ActorStats {
    const state = this.#shutdown?.phase ?? 'running';
    return { state, running: this.isHandling ? 1 : 0, ...this.mailbox.stats(), ...this.outcomes.counts() };
  }

  describe(): string {
    const activity = this.#turn !== undefined ? 'busy' : this.isPaused ? 'paused' : 'idle';
    return this.#behavior.describe?.() ?? `${activity}, ${this.mailbox.describe()}`;
  }

  spareCapacity(): number {
    return 0;
  }

  parts(waiter: Waiter): Resource[] {
    // A call waits only for the job that has the turn. A stop also waits for the work that runs outside the loop.
    return waiter.payload === undefined ? [this, ...(this.#behavior.otherWork?.() ?? [])] : [this];
  }

  // The loop itself.

  #wakeUp(): void {
    const callbacks: LoopCallbacks = {
      proceed: () => this.#proceed(callbacks),
      addsResult: true,
      returned: (value) => {
        const { job, caller } = this.#envelope as Envelope<M>;
        Context.addResult(job.context, value);
        caller?.grant(value);
        if (this.#endTurn(callbacks)) this.#proceed(callbacks);
      },
      threw: (error) => {
        this.#fail(error);
        if (this.#endTurn(callbacks)) this.#proceed(callbacks);
      },
    };
    this.#isAwake = true;
    this.#resumeWaiter?.discard();
    soon(this, 'turn', callbacks.proceed);
  }

  /** Handles envelopes until one of them returns a promise, the time slice is spent, or no envelope can start. */
  #proceed(callbacks: LoopCallbacks): void {
    for (let envelope = this.#beginTurn(); envelope !== undefined; envelope = this.#beginTurn()) {
      try {
        const result = envelope.job.start(WorkerLoop.#handle, this, callbacks);
        if (result instanceof Promise) return;
        envelope.caller?.grant(result);
      } catch (error) {
        this.#fail(error);
      }
      if (!this.#endTurn(callbacks)) return;
    }
    this.#proceedWithoutEnvelope(callbacks);
  }

  #beginTurn(): Envelope<M> | undefined {
    if (this.#state !== 'running' || this.isPaused) return undefined;
    const envelope = this.mailbox.take();
    if (envelope === undefined) return undefined;
    // If timers take longer than their period, the mailbox may never be empty. The actor still counts as idle when no
    // call is waiting.
    if (envelope.kind === 'system' && !this.mailbox.hasCalls) this.#behavior.idle?.();
    this.#envelope = envelope;
    this.#turn = envelope.job;
    envelope.job.countAsWork(this.pause);
    return envelope;
  }

  /** This is static so that a loop needs no closure for it. */
  static #handle<M>(this: void, loop: WorkerLoop<M>): unknown {
    return loop.#behavior.handle(loop.#envelope as Envelope<M>);
  }

  #fail(error: unknown): void {
    const envelope = this.#envelope as Envelope<M>;
    if (this.#behavior.fail === undefined) this.outcomes.fail(envelope, error);
    else this.#behavior.fail(envelope, error);
  }

  /** Returns whether the loop may go straight on. If the time slice is spent, it goes on after the event loop's turn. */
  #endTurn(callbacks: LoopCallbacks): boolean {
    const { kind, job } = this.#envelope as Envelope<M>;
    this.#envelope = this.#turn = undefined;
    this.outcomes.handled++;
    job.end();
    if (kind === 'ask' ? !shouldYieldAfterGrant(this) : !shouldYield(this)) return true;
    void resolvedAfterYield(this, 'turn', undefined).then(callbacks.proceed);
    return false;
  }

  #proceedWithoutEnvelope(callbacks: LoopCallbacks): void {
    const state = this.#state;
    if (this.isStopping && !this.hasCalls) {
      // An aborted child must not clean up before its owner has been disposed, so the cleanup waits for that. `HOLD`
      // explains why.
      if (this.shutdown.held && this.#behavior.cleanUp !== undefined) this.#isAwake = false;
      else void this.#stop();
    } else if ((state === 'starting' || state === 'restarting') && !this.isPaused) {
      void this.#takeStep(state).then(callbacks.proceed);
    } else {
      this.#isAwake = false;
      if (state === 'running' && !this.mailbox.hasCalls) this.#behavior.idle?.();
      if (this.isPaused && !this.#isAwake && (state !== 'running' || !this.mailbox.isEmpty))
        this.wakeOnResume();
    }
  }

  /** Gives the turn to a build, or to the end of a crashed object. The step itself moves the loop to its next state. */
  async #takeStep(state: 'starting' | 'restarting'): Promise<void> {
    const job = new Job(this, undefined, 1, this.#stepContext);
    this.#stepContext = NOBODY;
    this.#turn = job;
    job.countAsWork(this.pause);
    await job.start(
      (behavior, context: Context) =>
        state === 'starting' ? behavior.build?.(context) : behavior.endCrashed?.(),
      this.#behavior,
    );
    this.#turn = undefined;
    job.end();
    await done(this, 'turn');
  }

  /** The loop stays awake from here on, so nothing can wake it again. */
  async #stop(): Promise<void> {
    const { shutdown } = this;
    this.#state = 'stopping';
    this.#stopBackoff?.();
    this.#resumeWaiter?.discard();
    this.#stepContext = NOBODY;
    let failure: Failure | undefined;
    const job = new Job(this, undefined, 1, shutdown.stopper);
    job.countAsWork(this.pause);
    try {
      if (this.#behavior.cleanUp !== undefined)
        await job.start((behavior) => behavior.cleanUp?.(), this.#behavior);
    } catch (error) {
      // After a crash, `completion` rejects with the crash, and there may be no caller of `stop` to get this error.
      if (shutdown.crash === undefined) failure = { error };
      else this.outcomes.errors.report(error);
    }
    job.end();
    this.#state = 'stopped';
    shutdown.finish(failure);
  }

  /** Names what an abort interrupts, for the abort's reason. */
  #runningOperation(): string {
    if (this.#envelope === undefined) return this.#turn === undefined ? 'a task' : 'start';
    return this.#envelope.kind === 'system' ? 'timer' : this.#envelope.kind;
  }
}
