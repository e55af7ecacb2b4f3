// The caller's side of one thread. It tracks the thread's phase, sends the thread its calls, and handles its messages.
// Invariant: the `ended` event comes exactly once, and carries every call that was neither answered nor taken back.
import type { Modes } from '../../actor/target.js';
import type { Failure } from '../../core/failure.js';
import { nextTurn } from '../../core/platform/event-loop.js';
import { timedOut } from '../../core/wait/resource.js';
import { signalOf } from '../../core/wait/waiter.js';
import { SharedBuffer } from '../wire/shared-buffer.js';
import { cloneError, pack, type PackedError, unpack } from '../wire/errors.js';
import type { FromThread, Pace, Reply, ToThread } from '../wire/messages.js';
import { CreditWindow } from './credit-window.js';
import { type ThreadCrash, crashOf } from './crash.js';
import { ForwardedSignals } from './forwarded-signals.js';
import { finish, type CallInFlight, CallsInFlight } from './calls-in-flight.js';
import { PollTimer } from './poll-timer.js';
import type { ThreadMailbox } from './thread-mailbox.js';
import { afterRealTime } from './real-timer.js';
import { GRACE_MS, RunTimer } from './run-timer.js';
import { isSuspect, markIfSuspect } from './suspects.js';
import { WorkerHandle, type WorkerLike } from './worker-handle.js';

export interface ThreadSettings {
  readonly spawn: () => WorkerLike;
  readonly label: string;
  readonly modes: Modes | undefined;
  readonly startTimeout: number;
  readonly runTimeout: number;
  /** Whether the pool has other threads, which could take over this thread's calls. */
  readonly hasOtherThreads: boolean;
  /** Whether `restartOn` is set. A call's error may then be a crash, so the next call must wait for the reply. */
  readonly hasRestartOn: boolean;
}

export interface ThreadEnd {
  /** Why the thread ended. It is undefined if the thread was asked to stop, or if its object stopped itself. */
  readonly crash: ThreadCrash | undefined;
  /** Whether the crash's error has already reached a caller or `onError`. */
  readonly isDelivered: boolean;
  /** What the disposal of the object threw. */
  readonly cleanupFailure: Failure | undefined;
  /** The calls that the thread had started, or may have started. They must not be sent again. */
  readonly lost: readonly CallInFlight[];
}

export interface ThreadEvents {
  greeted(): void;
  /** The thread may now have room for calls, or be idle. */
  changed(): void;
  /** The object's code has thrown. `isDelivered` is false if there was no caller, as for a timer. */
  failed(error: unknown, isDelivered: boolean): void;
  /** An abort has discarded a `tell` that the object sent to itself. */
  dropped(error: unknown): void;
  ended(end: ThreadEnd): void;
}

/** The calls that have been moved once because a thread was busy with its object's own work. */
const movedCalls = new WeakSet<object>();

export class ThreadConnection {
  phase: 'loading' | 'building' | 'ready' | 'draining' | 'aborting' | 'ended' = 'loading';
  readonly #threadSettings: ThreadSettings;
  readonly #events: ThreadEvents;
  readonly #shared = SharedBuffer.create();
  readonly #forwardedSignals = new ForwardedSignals((id, reason) => this.#cancel(id, reason));
  readonly calls = new CallsInFlight(this.#shared, this.#forwardedSignals);
  readonly #worker: WorkerHandle;
  readonly #creditWindow: CreditWindow;
  readonly #pollTimer = new PollTimer({
    collect: () => this.#collect(),
    hasCalls: () => this.calls.size > 0,
    stalled: (isSilent) => this.#stalled(isSilent),
  });
  /** Whether the object has calls on `self` that have not finished. */
  #hasSelfCalls = false;
  /** Whether the thread has printed something that has not reached this side yet. */
  #hasOutput = false;
  #crash: ThreadCrash | undefined;
  #isCrashDelivered = false;
  #cleanupFailure: Failure | undefined;
  #stopDeadline: (() => void) | undefined;

  constructor(threadSettings: ThreadSettings, events: ThreadEvents) {
    const { spawn, startTimeout, hasRestartOn, hasOtherThreads } = threadSettings;
    this.#threadSettings = threadSettings;
    this.#events = events;
    // Without shared memory, no call can be taken back. A call could then be stuck behind a slow call while another
    // thread is idle. So such a pool sends each thread one call at a time.
    this.#creditWindow = new CreditWindow(hasRestartOn || (hasOtherThreads && this.#shared === undefined));
    this.#worker = new WorkerHandle(spawn(), {
      greeted: () => this.#greeted(),
      received: (message) => this.#onMessage(message),
      unreadable: (error) => this.#unreadable(error),
      exited: (failure) => this.#exited(failure),
    });
    const giveUp = (): void => {
      if (this.phase !== 'loading') return;
      this.crash(
        'load',
        new Error(`it did not call host within ${startTimeout} ms, the limit that startTimeout sets`),
      );
    };
    // If the caller's thread was busy, the worker's first message may have arrived but not have been read. So we let
    // waiting messages be delivered before we give up.
    this.#setDeadline(startTimeout, () => nextTurn(giveUp));
  }

  /** Whether the thread is running the object's own work, such as a timer. */
  get isBusyWithOwnWork(): boolean {
    return this.#shared?.isBusyWithOwnWork === true;
  }

  /** How busy the thread is: the number of its calls, plus one if it is running the object's own work. */
  get busyness(): number {
    return this.calls.size + (this.isBusyWithOwnWork ? 1 : 0);
  }

  hasRoom({ concurrent }: ThreadMailbox): boolean {
    return this.phase === 'ready' && this.#creditWindow.hasRoom(this.calls, concurrent);
  }

  /** Posts the calls that have been added since the last flush. */
  flush(): void {
    const { calls } = this;
    if (!calls.hasUnsent) return;
    for (const [{ id }, error] of calls.send(this.#post)) this.#answer(id, { error });
    if ((calls.size > 1 || this.#threadSettings.hasOtherThreads) && this.#shared !== undefined)
      this.#pollTimer.pollSoon();
  }

  /** The process stays alive while the thread has work or output, while it is ending, or while the pool `isAwaited`. */
  updateKeepAlive(isAwaited: boolean): void {
    const isBusy = this.calls.size > 0 || this.#hasSelfCalls || this.#hasOutput;
    this.#worker.keepAlive(isAwaited || isBusy || this.phase === 'aborting');
  }

  /**
   * The caller has given up. Takes the call back if it has not started, and otherwise aborts its signal in the thread.
   */
  withdraw(inFlight: CallInFlight, reason: unknown): void {
    // Later calls may have the same signal. We take those back first, or the thread could start one of them as soon as
    // this call is out of the way.
    this.#awaitPong(this.calls.takeBackCancelled(inFlight));
    if (this.calls.takeBack(inFlight)) this.#awaitPong([inFlight]);
    else this.#cancel(inFlight.id, reason);
  }

  /**
   * Returns the calls that have not started to their mailboxes. Set `isFinal` if the thread must start no further call.
   */
  requeue(isFinal: boolean): void {
    const taken = this.calls.takeBackAll(isFinal);
    for (const mailbox of new Set(taken.map(({ mailbox }) => mailbox)))
      mailbox.requeue(taken.filter((inFlight) => inFlight.mailbox === mailbox).map(({ call }) => call));
    if (!isFinal) this.#awaitPong(taken);
  }

  drain(): void {
    if (this.phase === 'loading') return this.abort(undefined);
    if (this.phase !== 'building' && this.phase !== 'ready') return;
    this.phase = 'draining';
    this.#post({ type: 'stop', mode: 'drain' });
  }

  /**
   * Aborts the thread's calls and ends the thread. Call `requeue` first if the calls that have not started should be
   * kept.
   */
  abort(reason: unknown): void {
    const { phase } = this;
    if (phase === 'aborting' || phase === 'ended') return;
    this.phase = 'aborting';
    // If a `tell`'s job is aborted, the `tell` may end without reporting an error. A `tell` that is lost in a crash
    // must be reported, so we abort the jobs only if there was no crash.
    if (this.#crash === undefined) for (const { call } of this.calls.all) call.job.abort(reason);
    this.#worker.keepAlive(true);
    this.#post({ type: 'stop', mode: 'abort' });
    // Node leaks the files that a worker was importing when it was terminated. So even a worker that is still loading
    // gets time to end, unless loading is what failed.
    if (phase === 'loading' && this.#crash !== undefined) this.#worker.terminate();
    else this.#setDeadline(GRACE_MS, () => this.#worker.terminate());
  }

  crash(kind: ThreadCrash['kind'], error: unknown, isDelivered = false): void {
    if (this.phase === 'aborting' || this.phase === 'ended') return;
    this.#crash = crashOf(kind, error, this.#threadSettings.label);
    this.#isCrashDelivered = isDelivered;
    this.requeue(true);
    this.abort(this.#crash.error);
    this.#events.changed();
  }

  readonly #post = (message: ToThread, transfers?: readonly object[]): void =>
    this.#worker.post(message, transfers);

  #setDeadline(ms: number, expire: () => void): void {
    this.#stopDeadline?.();
    this.#stopDeadline = afterRealTime(ms, expire);
  }

  #cancel(id: number, reason: unknown): void {
    this.#post({ type: 'cancel', id, reason: pack(reason) });
  }

  #awaitPong(taken: readonly CallInFlight[]): void {
    if (taken.length === 0) return;
    const creditWindow = this.#creditWindow;
    creditWindow.limit(0);
    if (creditWindow.isListening) this.#post({ type: 'ping' });
    creditWindow.isListening = false;
    this.#events.changed();
  }

  #greeted(): void {
    if (this.phase === 'aborting') return this.#worker.terminate();
    const { label, modes, runTimeout } = this.#threadSettings;
    this.phase = 'building';
    this.#events.greeted();
    this.#stopDeadline?.();
    this.#post({
      type: 'start',
      label,
      modes,
      shared: this.#shared?.buffer,
      announcesStarts: runTimeout !== Infinity,
    });
  }

  #built(): void {
    if (this.phase === 'building') this.phase = 'ready';
  }

  #startRunTimer(id: number): void {
    const inFlight = this.calls.get(id);
    if (inFlight === undefined) return;
    const onStuck = (): void => this.#terminateIfRunning(inFlight);
    inFlight.runTimer = new RunTimer(this.#threadSettings.runTimeout, () => this.#timeOut(inFlight), onStuck);
  }

  /** A call may have left its result in the shared buffer without a message, so we read the buffer first. */
  #isRunning({ id }: CallInFlight): boolean {
    this.#collect();
    return this.calls.get(id) !== undefined && this.phase !== 'aborting';
  }

  #timeOut(inFlight: CallInFlight): void {
    if (!this.#isRunning(inFlight)) return;
    const { id, call, mailbox } = inFlight;
    const error = timedOut(mailbox, call.kind, this.#threadSettings.runTimeout, 'running', true);
    call.job.abort(error);
    this.#cancel(id, error);
    if (call.kind === 'tell') mailbox.outcomes.reportFor(call.job.caller, error);
    else call.caller?.fail(error);
  }

  #terminateIfRunning(inFlight: CallInFlight): void {
    if (!this.#isRunning(inFlight)) return;
    const { method } = inFlight.call.message;
    this.crash(
      'thread',
      new Error(`it was terminated, because ${method} was still running ${GRACE_MS} ms after its runTimeout`),
    );
    this.#worker.terminate();
  }

  #collect(): void {
    this.#shared?.read(this.#returned);
    this.#events.changed();
  }

  #onMessage(message: FromThread): void {
    this.#shared?.read(this.#returned);
    if (typeof message === 'number') this.#updatePace(message);
    else if (message.type === 'reply') this.#replied(message);
    else if (message.type === 'started') this.#startRunTimer(message.id);
    else if (message.type === 'output') this.#hasOutput = message.pending;
    else if (message.type === 'ready') this.#built();
    else if (message.type === 'pong') this.#creditWindow.isListening = true;
    else if (message.type === 'selfCalls') this.#hasSelfCalls = message.pending;
    else if (message.type === 'forget') this.#forwardedSignals.delete(message.id);
    else if (message.type === 'report') this.#events.failed(unpack(message.error), false);
    else if (message.type === 'dropped') this.#events.dropped(unpack(message.error));
    else if (message.type === 'crash') this.#crashed(unpack(message.error), message.misuse);
    else this.#stopped(message.error);
    this.#events.changed();
  }

  /**
   * A message could not be read, for example because a result is nested too deeply for this thread's stack. This fails
   * the call that the message was for. It returns false if we cannot tell which call that was.
   */
  #unreadable(cause: unknown): boolean {
    this.#collect();
    const inFlight = this.calls.get(this.#shared?.placeholderId ?? 0);
    if (inFlight === undefined) return false;
    const result = pack(cloneError(`the result of ${inFlight.call.message.method}`, cause));
    this.#replied({
      type: 'reply',
      id: inFlight.id,
      outcome: 'misuse',
      result,
      keepsSignal: false,
      pace: NaN,
    });
    return true;
  }

  #updatePace(pace: Pace): void {
    this.#creditWindow.updatePace(pace);
    this.#pollTimer.hasNews = true;
    if (this.calls.size > 0 && this.#shared !== undefined) this.#pollTimer.pollSoon();
  }

  #replied({ id, outcome, result, keepsSignal, pace }: Reply): void {
    if (this.#shared?.placeholderId === id) this.#shared.advance();
    if (keepsSignal) this.#follow(id);
    if (outcome === 'value') {
      this.#returned(id, result);
    } else {
      const error = unpack(result as PackedError);
      this.#answer(id, (outcome === 'cancelled' && this.#abortOf(id)) || { error });
      if (outcome === 'error') this.#events.failed(error, true);
    }
    this.#shared?.read(this.#returned);
    this.#updatePace(pace);
  }

  /**
   * A method has thrown the reason with which it was aborted, but the error that reached us is a copy of that reason.
   * Cancellations are recognised by identity, so this method finds the original reason.
   */
  #abortOf(id: number): Failure | undefined {
    const aborted = this.calls.get(id)?.call.job.abortedWith;
    if (aborted === undefined && this.#crash !== undefined) this.#isCrashDelivered = true;
    return aborted ?? this.#crash;
  }

  #remove(id: number): CallInFlight | undefined {
    const inFlight = this.calls.remove(id);
    this.#pollTimer.hasNews = true;
    if (inFlight?.mailbox.concurrent === false) this.#pollTimer.hasProgressed = true;
    return inFlight;
  }

  readonly #returned = (id: number, value: unknown): void => {
    const inFlight = this.#remove(id);
    if (inFlight === undefined) return;
    inFlight.call.caller?.grant(value);
    finish(inFlight);
  };

  #answer(id: number, { error }: Failure): void {
    const inFlight = this.#remove(id);
    if (inFlight === undefined) return;
    inFlight.mailbox.outcomes.fail(inFlight.call, error);
    finish(inFlight);
    this.#events.changed();
  }

  #follow(id: number): void {
    const { call, mailbox } = this.calls.get(id) ?? {};
    const signal = signalOf(call?.caller);
    if (signal !== undefined && mailbox !== undefined) this.#forwardedSignals.add(id, mailbox, signal);
  }

  /**
   * The thread is making no progress. In a pool, we take back the calls that are stuck, so that another thread can run
   * them.
   */
  #stalled(isSilent: boolean): void {
    if (
      !this.#threadSettings.hasOtherThreads ||
      this.phase !== 'ready' ||
      !(isSilent || this.calls.serialCount > 1)
    )
      return;
    this.#creditWindow.limit(1);
    if (this.calls.size > 1 || (this.isBusyWithOwnWork && this.#mayMoveOnce(this.calls.all[0])))
      this.requeue(false);
  }

  /**
   * If a call is stuck behind a worker's own timer, we move it to another worker, but only once. Otherwise, if every
   * worker had a slow timer, the call would be moved for ever and never run.
   */
  #mayMoveOnce(inFlight: CallInFlight | undefined): boolean {
    if (inFlight === undefined || movedCalls.has(inFlight.call)) return false;
    movedCalls.add(inFlight.call);
    return true;
  }

  #crashed(error: unknown, misuse: boolean): void {
    this.crash(misuse ? 'options' : this.phase === 'building' ? 'object' : 'thread', error);
  }

  #stopped(error: PackedError | undefined): void {
    if (error !== undefined) this.#cleanupFailure = { error: unpack(error) };
    this.phase = 'aborting';
    this.#worker.terminate();
  }

  /** The thread has died, perhaps while it was reading an argument. suspects.ts explains the rule. */
  #updateSuspects(): void {
    const { all } = this.calls;
    const suspect = all.find(({ call }) => isSuspect(call));
    // A call that we claim here counts as started, so it fails with the thread and is not sent again.
    if (suspect !== undefined) this.#shared?.claim(suspect.id);
    for (const { call } of all) markIfSuspect(call);
  }

  #exited(failure: Failure | undefined): void {
    const { phase } = this;
    this.phase = 'ended';
    this.#stopDeadline?.();
    this.#pollTimer.stop();
    this.#shared?.read(this.#returned);
    this.#forwardedSignals.clear();
    const hasDied = failure !== undefined && phase !== 'aborting';
    if (hasDied)
      this.#crash = crashOf(
        phase === 'loading' ? 'load' : 'thread',
        failure.error,
        this.#threadSettings.label,
      );
    if (hasDied && !this.isBusyWithOwnWork) this.#updateSuspects();
    this.requeue(true);
    const lost = this.calls.all;
    for (const { id } of lost) this.calls.remove(id);
    const isDelivered = this.#isCrashDelivered || lost.length > 0;
    this.#events.ended({ crash: this.#crash, isDelivered, cleanupFailure: this.#cleanupFailure, lost });
  }
}
