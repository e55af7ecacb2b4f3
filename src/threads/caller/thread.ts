// The caller's side of one thread. Invariants:
// - It is handed about as many calls as it gets through in `HORIZON_MS`, and one at a time until that is known.
// - Its own timers are real ones, since no fake clock reaches a thread.
import type { Modes } from '../../actor/methods.js';
import type { Job } from '../../core/job.js';
import type { Failure } from '../../core/failure.js';
import { startRealTimer } from '../../core/turn.js';
import { guard, signalOf, type Waiter } from '../../core/waiter.js';
import { Board, SLOTS } from '../wire/board.js';
import { pack, type PackedError, unpack } from '../wire/errors.js';
import type { FromThread, Pace, Reply, ToThread } from '../wire/messages.js';
import { type Crash, crashOf } from './crash.js';
import { type Handed, Load } from './load.js';
import type { Outbox } from './outbox.js';
import { WorkerHandle, type WorkerLike } from './worker.js';

export interface ThreadPlan {
  readonly spawn: () => WorkerLike;
  readonly label: string;
  readonly modes: Modes | undefined;
  readonly startTimeout: number;
  /** Whether there are other threads, which could take its calls. */
  readonly pooled: boolean;
  /** Whether a call's failure may end it, so that the next must wait for the reply. */
  readonly cautious: boolean;
}

export interface Ending {
  /** Why it ended, unless it was asked to or its object stopped itself. */
  readonly crash: Crash | undefined;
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
  ended(ending: Ending): void;
}

const HORIZON_MS = 2;
const MOST_OF_A_KIND = SLOTS / 2;
/** Longer than a thread keeps quiet about its results. */
const LOOK_MS = 2;
/** How long an aborted thread has to end by itself. */
const GRACE_MS = 1000;

export class Thread {
  phase: 'loading' | 'building' | 'ready' | 'draining' | 'aborting' | 'ended' = 'loading';
  readonly #plan: ThreadPlan;
  readonly #events: ThreadEvents;
  readonly #board = Board.create();
  readonly load = new Load(this.#board);
  readonly #worker: WorkerHandle;
  /** The callers' signals that finished calls still follow. */
  readonly #followed = new Map<number, Waiter>();
  /** How many calls it may have for its turns. It is 0 from a call's being taken back until the thread is heard again. */
  #window = 1;
  #crash: Crash | undefined;
  #cleanup: Failure | undefined;
  #heardOfLate = false;
  #stopLooking: (() => void) | undefined;
  #stopDeadline: (() => void) | undefined;

  constructor(plan: ThreadPlan, events: ThreadEvents) {
    const { spawn, startTimeout } = plan;
    this.#plan = plan;
    this.#events = events;
    this.#worker = new WorkerHandle(spawn(), {
      greeted: () => this.#greeted(),
      heard: (message) => this.#hear(message),
      exited: (failure) => this.#exited(failure),
    });
    const error = (): Error =>
      new Error(`it did not call host within ${startTimeout} ms, the limit that startTimeout sets`);
    this.#setDeadline(startTimeout, () => this.crash('load', error()));
  }

  hasRoom({ concurrent }: Outbox): boolean {
    const { size, beside } = this.load;
    if (this.phase !== 'ready') return false;
    return concurrent
      ? beside < MOST_OF_A_KIND && (this.#window > 0 || !this.#plan.pooled)
      : size - beside < this.#window;
  }

  /** Sends what was added to its load. The process waits for it while it has calls, or is `wanted`. */
  flush(wanted: boolean): void {
    for (const [{ id }, error] of this.load.send(this.#post)) this.#answer(id, { error });
    this.#worker.keepAlive(wanted || this.load.size > 0);
    if (this.#plan.pooled && this.load.size > 1) this.#lookSoon();
  }

  /** The caller of `handed` has given up. */
  withdraw(handed: Handed, reason: unknown): void {
    if (!this.load.takeBack(handed))
      return this.#post({ type: 'cancel', id: handed.id, reason: pack(reason) });
    this.#window = 0;
    this.#events.changed();
  }

  /** Returns the calls that it has not started to their outboxes. One that has moved something stays. */
  giveBack(): void {
    // From the last, or the thread could start one while an earlier one goes back.
    const taken: Handed[] = [];
    for (const handed of this.load.all.reverse()) {
      if (!handed.moves && this.load.takeBack(handed)) taken.unshift(handed);
    }
    for (const outbox of new Set(taken.map(({ from }) => from))) {
      outbox.giveBack(taken.filter(({ from }) => from === outbox).map(({ call }) => call));
      this.#window = 0;
    }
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
    for (const { call } of this.load.all) call.job?.abort(reason);
    this.#worker.keepAlive(true);
    this.#post({ type: 'stop', mode: 'abort' });
    if (phase === 'loading') this.#worker.terminate();
    else this.#setDeadline(GRACE_MS, () => this.#worker.terminate());
  }

  crash(of: Crash['of'], error: unknown): void {
    if (this.phase === 'aborting' || this.phase === 'ended') return;
    this.#crash = crashOf(of, error, this.#plan.label);
    this.giveBack();
    this.abort(this.#crash.error);
    this.#events.changed();
  }

  readonly #post = (message: ToThread, transfers?: readonly object[]): void =>
    this.#worker.post(message, transfers);

  #setDeadline(ms: number, expire: () => void): void {
    this.#stopDeadline?.();
    this.#stopDeadline = startRealTimer(ms, expire);
  }

  #greeted(): void {
    const { label, modes } = this.#plan;
    this.phase = 'building';
    this.#events.greeted();
    this.#stopDeadline?.();
    this.#post({ type: 'start', label, modes, board: this.#board?.buffer });
  }

  #built(): void {
    if (this.phase === 'building') this.phase = 'ready';
  }

  #hear(message: FromThread): void {
    this.#board?.read(this.#returned);
    if (typeof message === 'number') this.#paced(message);
    else if (message.type === 'reply') this.#replied(message);
    else if (message.type === 'ready') this.#built();
    else if (message.type === 'forget') this.#unfollow(message.id);
    else if (message.type === 'report') this.#events.failed(unpack(message.error), false);
    else if (message.type === 'crash') this.#crashed(unpack(message.error), message.misuse);
    else this.#stopped(message.error);
    this.#events.changed();
  }

  #paced(pace: Pace): void {
    const { cautious, pooled } = this.#plan;
    // With no board nothing can be taken back, and a call could be left behind a slow one while another thread is idle.
    const most = cautious || (pooled && this.#board === undefined) ? 1 : MOST_OF_A_KIND;
    this.#window = Math.max(
      1,
      Number.isNaN(pace) ? this.#window : Math.min(Math.floor(HORIZON_MS / pace), most),
    );
    this.#heardOfLate = true;
    if (this.load.size > 0 && this.#board !== undefined) this.#lookSoon();
  }

  #replied({ id, verdict, result, lent, pace }: Reply): void {
    this.#board?.passPlace();
    if (lent) this.#follow(id);
    if (verdict === 'value') {
      this.#returned(id, result);
    } else {
      const error = unpack(result as PackedError);
      this.#answer(id, { error }, verdict === 'echo');
      if (verdict === 'error') this.#events.failed(error, true);
    }
    this.#board?.read(this.#returned);
    this.#paced(pace);
  }

  readonly #returned = (id: number, value: unknown): void => {
    const handed = this.load.remove(id);
    if (handed === undefined) return;
    this.#heardOfLate = true;
    handed.call.grant(value);
    finish(handed);
  };

  #answer(id: number, failure: Failure, echo = false): void {
    const handed = this.load.remove(id);
    if (handed === undefined) return;
    // What came back is a copy, and only the original is known for the abort's own reason.
    const { error } = (echo && (handed.call.job as Job).abortion) || failure;
    handed.from.fail(handed.call, error);
    finish(handed);
    this.#events.changed();
  }

  #follow(id: number): void {
    const { call, from } = this.load.get(id) ?? {};
    const signal = signalOf(call);
    if (signal === undefined || from === undefined) return;
    const pass = (reason: unknown): void => {
      this.#followed.delete(id);
      this.#post({ type: 'cancel', id, reason: pack(reason) });
    };
    if (signal.aborted) pass(signal.reason);
    else this.#followed.set(id, guard(from, { signal }, pass));
  }

  #unfollow(id: number): void {
    this.#followed.get(id)?.discard();
    this.#followed.delete(id);
  }

  #lookSoon(): void {
    this.#stopLooking ??= startRealTimer(LOOK_MS, this.#look);
  }

  /** Picks up the results that a slow call has kept quiet about, and then the calls that are stuck behind it. */
  readonly #look = (): void => {
    this.#stopLooking = undefined;
    this.#board?.read(this.#returned);
    if (this.#heardOfLate) {
      if (this.load.size > 0) this.#lookSoon();
    } else if (this.#plan.pooled && this.phase === 'ready') {
      this.#window = Math.min(this.#window, 1);
      if (this.load.size > 1) this.giveBack();
    }
    this.#heardOfLate = false;
    this.#events.changed();
  };

  #crashed(error: unknown, misuse: boolean): void {
    this.crash(misuse ? 'options' : this.phase === 'building' ? 'object' : 'thread', error);
  }

  #stopped(error: PackedError | undefined): void {
    if (error !== undefined) this.#cleanup = { error: unpack(error) };
    this.phase = 'aborting';
    this.#worker.terminate();
  }

  #exited(failure: Failure | undefined): void {
    const { phase } = this;
    this.phase = 'ended';
    this.#stopDeadline?.();
    this.#stopLooking?.();
    this.#board?.read(this.#returned);
    this.giveBack();
    for (const id of this.#followed.keys()) this.#unfollow(id);
    if (failure !== undefined && phase !== 'aborting')
      this.#crash = crashOf(phase === 'loading' ? 'load' : 'thread', failure.error, this.#plan.label);
    const lost = this.load.all;
    for (const { id } of lost) this.load.remove(id);
    this.#events.ended({ crash: this.#crash, cleanup: this.#cleanup, lost });
  }
}

export function finish({ call, from }: Handed): void {
  from.countHandled();
  (call.job as Job).end();
  from.left();
}
