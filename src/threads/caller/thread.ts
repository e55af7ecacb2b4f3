// The caller's side of one thread: its phases, and what is said in them. Invariant: `ended` comes once, with every call that is left.
import type { Modes } from '../../actor/methods.js';
import type { Failure } from '../../core/failure.js';
import { nextTurn } from '../../core/platform/event-loop.js';
import { timedOut } from '../../core/wait/resource.js';
import { signalOf } from '../../core/wait/waiter.js';
import { Board } from '../wire/board.js';
import { cloneError, pack, type PackedError, unpack } from '../wire/errors.js';
import type { FromThread, Pace, Reply, ToThread } from '../wire/messages.js';
import { Allowance } from './allowance.js';
import { type Crash, crashOf } from './crash.js';
import { Followed } from './followed.js';
import { finish, type Handed, Load } from './load.js';
import { Lookout } from './lookout.js';
import type { Outbox } from './outbox.js';
import { afterRealTime } from './real-timer.js';
import { GRACE_MS, RunTimer } from './run-timer.js';
import { isSuspect, markIfSuspect } from './suspects.js';
import { WorkerHandle, type WorkerLike } from './worker.js';

export interface ThreadPlan {
  readonly spawn: () => WorkerLike;
  readonly label: string;
  readonly modes: Modes | undefined;
  readonly startTimeout: number;
  readonly runTimeout: number;
  /** Whether there are other threads, which could take its calls. */
  readonly pooled: boolean;
  /** Whether a call's failure may end it, so that the next must wait for the reply. */
  readonly cautious: boolean;
}

export interface ThreadEnd {
  /** Why it ended, unless it was asked to or its object stopped itself. */
  readonly crash: Crash | undefined;
  /** Whether a caller or `onError` has had the crash's error already. */
  readonly heard: boolean;
  /** What its object's disposal threw. */
  readonly cleanup: Failure | undefined;
  /** The calls that it had started, or may have. */
  readonly lost: readonly Handed[];
}

export interface ThreadEvents {
  greeted(): void;
  /** It may have room, or be idle. */
  changed(): void;
  /** The object's code has thrown. With no caller, `heard` is false. */
  failed(error: unknown, heard: boolean): void;
  /** A `tell` that its object made to itself was discarded. */
  dropped(error: unknown): void;
  ended(end: ThreadEnd): void;
}

/** The calls that have been moved once because a thread was busy with its object's own work. */
const left = new WeakSet<object>();

export class Thread {
  phase: 'loading' | 'building' | 'ready' | 'draining' | 'aborting' | 'ended' = 'loading';
  readonly #plan: ThreadPlan;
  readonly #events: ThreadEvents;
  readonly #board = Board.create();
  readonly #followed = new Followed((id, reason) => this.#cancel(id, reason));
  readonly load = new Load(this.#board, this.#followed);
  readonly #worker: WorkerHandle;
  readonly #allowance: Allowance;
  readonly #lookout = new Lookout({
    collect: () => this.#collect(),
    busy: () => this.load.size > 0,
    stalled: (silent) => this.#stalled(silent),
  });
  /** Whether its object has calls on `self` to finish. */
  #hasMail = false;
  /** Whether the thread has printed something that has not reached this side yet. */
  #hasOutput = false;
  #crash: Crash | undefined;
  #crashHeard = false;
  #cleanup: Failure | undefined;
  #stopDeadline: (() => void) | undefined;

  constructor(plan: ThreadPlan, events: ThreadEvents) {
    const { spawn, startTimeout, cautious, pooled } = plan;
    this.#plan = plan;
    this.#events = events;
    // With no board nothing can be taken back, and a call could be left behind a slow one while another thread is idle.
    this.#allowance = new Allowance(cautious || (pooled && this.#board === undefined));
    this.#worker = new WorkerHandle(spawn(), {
      greeted: () => this.#greeted(),
      heard: (message) => this.#hear(message),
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
    // If it is this side that was busy, the greeting has come and is still to be read.
    this.#setDeadline(startTimeout, () => nextTurn(giveUp));
  }

  /** Whether its object's own work, such as a timer, has the turn. */
  get occupied(): boolean {
    return this.#board?.occupied === true;
  }

  /** The calls that it has, with its object's own work as one more. */
  get burden(): number {
    return this.load.size + (this.occupied ? 1 : 0);
  }

  hasRoom({ concurrent }: Outbox): boolean {
    return this.phase === 'ready' && this.#allowance.admits(this.load, concurrent);
  }

  /** Posts the calls that have been added since the last flush. */
  flush(): void {
    const { load } = this;
    if (!load.hasUnsent) return;
    for (const [{ id }, error] of load.send(this.#post)) this.#answer(id, { error });
    if ((load.size > 1 || this.#plan.pooled) && this.#board !== undefined) this.#lookout.lookSoon();
  }

  /** The process stays alive while the thread has work or output, while it is ending, or while the pool `isAwaited`. */
  updateKeepAlive(isAwaited: boolean): void {
    const isBusy = this.load.size > 0 || this.#hasMail || this.#hasOutput;
    this.#worker.keepAlive(isAwaited || isBusy || this.phase === 'aborting');
  }

  /** The caller of `handed` has given up. */
  withdraw(handed: Handed, reason: unknown): void {
    // Those that share its signal go first, or the thread could start one as soon as this one is out of the way.
    this.#tookBack(this.load.takeBackDoomed(handed));
    if (this.load.takeBack(handed)) this.#tookBack([handed]);
    else this.#cancel(handed.id, reason);
  }

  /** Returns the calls that it has not started to their outboxes. It is `final` if it is to start no other either. */
  giveBack(final: boolean): void {
    const taken = this.load.takeBackAll(final);
    for (const outbox of new Set(taken.map(({ from }) => from)))
      outbox.giveBack(taken.filter(({ from }) => from === outbox).map(({ call }) => call));
    if (!final) this.#tookBack(taken);
  }

  drain(): void {
    if (this.phase === 'loading') return this.abort(undefined);
    if (this.phase !== 'building' && this.phase !== 'ready') return;
    this.phase = 'draining';
    this.#post({ type: 'stop', mode: 'drain' });
  }

  /** `giveBack` comes first, if its calls are to go elsewhere. */
  abort(reason: unknown): void {
    const { phase } = this;
    if (phase === 'aborting' || phase === 'ended') return;
    this.phase = 'aborting';
    // A crash is a failure of each call, and not an abort that a `tell` may end with in silence.
    if (this.#crash === undefined) for (const { call } of this.load.all) call.job?.abort(reason);
    this.#worker.keepAlive(true);
    this.#post({ type: 'stop', mode: 'abort' });
    // One that is loading gets the time too: Node leaks the files that a terminated worker was importing.
    if (phase === 'loading' && this.#crash !== undefined) this.#worker.terminate();
    else this.#setDeadline(GRACE_MS, () => this.#worker.terminate());
  }

  crash(of: Crash['of'], error: unknown, heard = false): void {
    if (this.phase === 'aborting' || this.phase === 'ended') return;
    this.#crash = crashOf(of, error, this.#plan.label);
    this.#crashHeard = heard;
    this.giveBack(true);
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

  #tookBack(taken: readonly Handed[]): void {
    if (taken.length === 0) return;
    const allowance = this.#allowance;
    allowance.limit(0);
    if (allowance.listening) this.#post({ type: 'ping' });
    allowance.listening = false;
    this.#events.changed();
  }

  #greeted(): void {
    if (this.phase === 'aborting') return this.#worker.terminate();
    const { label, modes, runTimeout } = this.#plan;
    this.phase = 'building';
    this.#events.greeted();
    this.#stopDeadline?.();
    this.#post({
      type: 'start',
      label,
      modes,
      board: this.#board?.buffer,
      announcesStarts: runTimeout !== Infinity,
    });
  }

  #built(): void {
    if (this.phase === 'building') this.phase = 'ready';
  }

  #startRunTimer(id: number): void {
    const handed = this.load.get(id);
    if (handed === undefined) return;
    const onStuck = (): void => this.#terminateIfRunning(handed);
    handed.runTimer = new RunTimer(this.#plan.runTimeout, () => this.#timeOut(handed), onStuck);
  }

  /** A call may have left its result in the shared buffer without a message, so we read the buffer first. */
  #isRunning({ id }: Handed): boolean {
    this.#collect();
    return this.load.get(id) !== undefined && this.phase !== 'aborting';
  }

  #timeOut(handed: Handed): void {
    if (!this.#isRunning(handed)) return;
    const { id, call, from } = handed;
    const error = timedOut(from, call.operation, this.#plan.runTimeout, 'running', true);
    call.job?.abort(error);
    this.#cancel(id, error);
    if (call.operation === 'tell') from.reportFor(call.job?.caller, error);
    else call.fail(error);
  }

  #terminateIfRunning(handed: Handed): void {
    if (!this.#isRunning(handed)) return;
    const { method } = handed.call.payload;
    this.crash(
      'thread',
      new Error(`it was terminated, because ${method} was still running ${GRACE_MS} ms after its runTimeout`),
    );
    this.#worker.terminate();
  }

  #collect(): void {
    this.#board?.read(this.#returned);
    this.#events.changed();
  }

  #hear(message: FromThread): void {
    this.#board?.read(this.#returned);
    if (typeof message === 'number') this.#paced(message);
    else if (message.type === 'reply') this.#replied(message);
    else if (message.type === 'started') this.#startRunTimer(message.id);
    else if (message.type === 'output') this.#hasOutput = message.pending;
    else if (message.type === 'ready') this.#built();
    else if (message.type === 'pong') this.#allowance.listening = true;
    else if (message.type === 'mail') this.#hasMail = message.pending;
    else if (message.type === 'forget') this.#followed.delete(message.id);
    else if (message.type === 'report') this.#events.failed(unpack(message.error), false);
    else if (message.type === 'dropped') this.#events.dropped(unpack(message.error));
    else if (message.type === 'crash') this.#crashed(unpack(message.error), message.misuse);
    else this.#stopped(message.error);
    this.#events.changed();
  }

  /** Such as a result that is nested too deeply for this side's stack. False if no call can be blamed. */
  #unreadable(cause: unknown): boolean {
    this.#collect();
    const handed = this.load.get(this.#board?.posted ?? 0);
    if (handed === undefined) return false;
    const result = pack(cloneError(`the result of ${handed.call.payload.method}`, cause));
    this.#replied({ type: 'reply', id: handed.id, verdict: 'misuse', result, lent: false, pace: NaN });
    return true;
  }

  #paced(pace: Pace): void {
    this.#allowance.paced(pace);
    this.#lookout.heard = true;
    if (this.load.size > 0 && this.#board !== undefined) this.#lookout.lookSoon();
  }

  #replied({ id, verdict, result, lent, pace }: Reply): void {
    if (this.#board?.posted === id) this.#board.passPlace();
    if (lent) this.#follow(id);
    if (verdict === 'value') {
      this.#returned(id, result);
    } else {
      const error = unpack(result as PackedError);
      this.#answer(id, (verdict === 'echo' && this.#abortOf(id)) || { error });
      if (verdict === 'error') this.#events.failed(error, true);
    }
    this.#board?.read(this.#returned);
    this.#paced(pace);
  }

  /** What came back is a copy, and only the original is known for the abort's own reason. */
  #abortOf(id: number): Failure | undefined {
    const aborted = this.load.get(id)?.call.job?.abortedWith;
    if (aborted === undefined && this.#crash !== undefined) this.#crashHeard = true;
    return aborted ?? this.#crash;
  }

  #remove(id: number): Handed | undefined {
    const handed = this.load.remove(id);
    this.#lookout.heard = true;
    if (handed?.from.concurrent === false) this.#lookout.moved = true;
    return handed;
  }

  readonly #returned = (id: number, value: unknown): void => {
    const handed = this.#remove(id);
    if (handed === undefined) return;
    handed.call.grant(value);
    finish(handed);
  };

  #answer(id: number, { error }: Failure): void {
    const handed = this.#remove(id);
    if (handed === undefined) return;
    handed.from.fail(handed.call, error);
    finish(handed);
    this.#events.changed();
  }

  #follow(id: number): void {
    const { call, from } = this.load.get(id) ?? {};
    const signal = signalOf(call);
    if (signal !== undefined && from !== undefined) this.#followed.add(id, from, signal);
  }

  /** In a pool, another thread can run the calls that are stuck behind a slow one. */
  #stalled(silent: boolean): void {
    if (!this.#plan.pooled || this.phase !== 'ready' || !(silent || this.load.turns > 1)) return;
    this.#allowance.limit(1);
    if (this.load.size > 1 || (this.occupied && this.#mayLeave(this.load.all[0]))) this.giveBack(false);
  }

  /** A lone call leaves a thread's own work once, or timers that overrun in every thread would keep it moving for ever. */
  #mayLeave(handed: Handed | undefined): boolean {
    if (handed === undefined || left.has(handed.call)) return false;
    left.add(handed.call);
    return true;
  }

  #crashed(error: unknown, misuse: boolean): void {
    this.crash(misuse ? 'options' : this.phase === 'building' ? 'object' : 'thread', error);
  }

  #stopped(error: PackedError | undefined): void {
    if (error !== undefined) this.#cleanup = { error: unpack(error) };
    this.phase = 'aborting';
    this.#worker.terminate();
  }

  /** The thread has died, perhaps while it was reading an argument. suspects.ts explains the rule. */
  #blameArguments(): void {
    const calls = this.load.all;
    const culprit = calls.find(({ call }) => isSuspect(call));
    // A call that we claim here counts as started, so it fails with the thread and is not sent again.
    if (culprit !== undefined) this.#board?.take(culprit.id);
    for (const { call } of calls) markIfSuspect(call);
  }

  #exited(failure: Failure | undefined): void {
    const { phase } = this;
    this.phase = 'ended';
    this.#stopDeadline?.();
    this.#lookout.stop();
    this.#board?.read(this.#returned);
    this.#followed.clear();
    const hasDied = failure !== undefined && phase !== 'aborting';
    if (hasDied)
      this.#crash = crashOf(phase === 'loading' ? 'load' : 'thread', failure.error, this.#plan.label);
    if (hasDied && !this.occupied) this.#blameArguments();
    this.giveBack(true);
    const lost = this.load.all;
    for (const { id } of lost) this.load.remove(id);
    const heard = this.#crashHeard || lost.length > 0;
    this.#events.ended({ crash: this.#crash, heard, cleanup: this.#cleanup, lost });
  }
}
