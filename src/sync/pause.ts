import { checkFunction, labelOf, nameIn } from '../core/arguments.js';
import { done, later, mayGoOn, rejected, soon } from '../core/breath.js';
import type { TaskContext } from '../core/context.js';
import { Job, mayNest } from '../core/job.js';
import { checkMayStart, type NameOptions, refusal, type WaitOptions } from '../core/options.js';
import type { Owner } from '../core/seam.js';
import { notOurs, tag } from '../core/tag.js';
import { WaitQueue } from '../core/wait-queue.js';
import { Waiter } from '../core/waiter.js';
import { PauseGate } from './pause-gate.js';

/** What `token.run` passes to its task. It stands for one line of work: give each parallel branch its own `run`. */
export interface PauseWorker extends TaskContext {
  /**
   * Parks here while a pause is requested, which lets that pause be confirmed.
   *
   * Cancel safety: it rejects at once, even during a pause, and the worker then counts as running again.
   */
  readonly pauseIfRequested: (options?: WaitOptions) => Promise<void>;
}

/** The workers' side of a `PauseTokenSource`. Actors, pipelines and task queues take it as `pause`. */
export interface PauseToken {
  /** True from `pause()` until `resume()`, or until the request is withdrawn. */
  readonly isPauseRequested: boolean;
  /** True while a pause is requested and no work under the token runs. */
  readonly isPaused: boolean;
  /**
   * Runs `task` as work that a pause must wait for. It does not start while a pause is requested.
   *
   * Cancel safety: the caller is rejected at once. A task that has not started never does.
   * A running one has its signal aborted, and counts as work until it returns.
   */
  run<T>(task: (worker: PauseWorker) => T | PromiseLike<T>, options?: WaitOptions): Promise<T>;
  /**
   * Waits until no pause is requested, without counting as work.
   *
   * Cancel safety: a rejection leaves nothing behind.
   */
  waitWhilePaused(options?: WaitOptions): Promise<void>;
}

/** A snapshot of a pause token. */
export interface PauseStats {
  /** Work that is running, and that a pause would wait for. */
  running: number;
  /** Blocked callers: unconfirmed pauses, and everything that waits for the resume. */
  waiting: number;
}

type Work = (worker: PauseWorker) => unknown;

class Token implements PauseToken {
  readonly #gate: PauseGate;
  /** Runs that have yet to start. */
  readonly #held = new WaitQueue<Work>();
  readonly #owner: Owner;
  #resumption: Waiter | undefined;

  constructor(gate: PauseGate) {
    this.#gate = gate;
    this.#owner = { label: gate.label, parent: gate, describe: () => gate.describe() };
  }

  static {
    tag(this, 'PauseToken');
  }

  static gateOf(token: Token): PauseGate {
    return token.#gate;
  }

  static waiting(token: Token): number {
    const { pausers, parked } = token.#gate;
    return pausers.size + parked.size + token.#held.size - (token.#resumption?.pending ? 1 : 0);
  }

  get isPauseRequested(): boolean {
    return this.#gate.requested;
  }

  get isPaused(): boolean {
    return this.#gate.paused;
  }

  run<T>(task: (worker: PauseWorker) => T | PromiseLike<T>, options?: WaitOptions): Promise<T> {
    const owner = this.#owner;
    try {
      checkFunction('task', task);
      checkMayStart(options);
    } catch (error) {
      return rejected(owner, 'run', error);
    }
    const job = new Job(owner, options?.signal);
    if (this.#gate.requested) {
      this.#awaitResume();
      return this.#held.park(owner, 'run', task, options, job);
    }
    const waiter = new Waiter<Work>(owner, 'run', task, job);
    const result = waiter.wait<T>(options);
    if (!waiter.pending) return result;
    if (this.#held.size === 0 && mayNest()) this.#start(waiter);
    else if (waiter.join(this.#held) === this.#held.first) soon(owner, 'run', this.#startHeld);
    return result;
  }

  waitWhilePaused(options?: WaitOptions): Promise<void> {
    return waitForResume(this.#gate, 'waitWhilePaused', options);
  }

  #awaitResume(): void {
    if (this.#resumption?.pending) return;
    this.#resumption = this.#gate.onResume(() => soon(this.#owner, 'run', this.#startHeld));
  }

  readonly #startHeld = (): void => {
    while (this.#held.first !== undefined) {
      if (this.#gate.requested) return this.#awaitResume();
      this.#start(this.#held.first);
      if (this.#held.size > 0 && !mayGoOn(this.#owner)) return later(this.#owner, 'run', this.#startHeld);
    }
  };

  #start(waiter: Waiter<Work>): void {
    const gate = this.#gate;
    const job = waiter.job as Job;
    let parkings = 0;
    let ended = false;
    const unpark = (): void => {
      if (--parkings === 0 && !ended) gate.enter();
    };
    const worker: PauseWorker = {
      get signal() {
        return job.context.signal;
      },
      pauseIfRequested(options) {
        const before = gate.parked.size;
        const resumed = waitForResume(gate, 'pauseIfRequested', options, unpark);
        if (gate.parked.size > before && parkings++ === 0 && !ended) gate.leave();
        return resumed;
      },
    };
    waiter.leave();
    gate.enter();
    job.run(
      () => waiter.payload.call(undefined, worker),
      waiter,
      () => {
        ended = true;
        if (parkings === 0) gate.leave();
      },
    );
  }
}

function waitForResume(
  gate: PauseGate,
  verb: string,
  options: WaitOptions | undefined,
  onUnpark?: () => void,
): Promise<void> {
  return (
    refusal(gate, verb, options) ??
    (gate.requested ? gate.parked.park(gate, verb, onUnpark, options) : done(gate, verb))
  );
}

/** Checks a `pause` option, and gives the state behind it. */
export function gateOf(token: PauseToken | undefined): PauseGate | undefined {
  if (token === undefined) return undefined;
  if (!(token instanceof Token))
    throw notOurs('pause', 'the token of a PauseTokenSource', token, 'PauseToken');
  return Token.gateOf(token);
}

/** Pauses work and confirms it: from when `pause()` resolves until `resume()`, no work under the token runs. */
export class PauseTokenSource {
  readonly #gate: PauseGate;
  readonly #token: Token;

  constructor(options?: NameOptions) {
    this.#gate = new PauseGate(labelOf(nameIn(options), 'PauseToken'));
    this.#token = new Token(this.#gate);
  }

  static {
    tag(this, 'PauseTokenSource');
  }

  /** Give this to the work that is to be paused. */
  get token(): PauseToken {
    return this.#token;
  }

  /** True from `pause()` until `resume()`, or until the request is withdrawn. */
  get isPauseRequested(): boolean {
    return this.#gate.requested;
  }

  /** True while a pause is requested and no work under the token runs. */
  get isPaused(): boolean {
    return this.#gate.paused;
  }

  /**
   * Requests a pause, and resolves once all work has parked or ended. Pauses do not nest.
   * A `resume()` before then rejects it with a `MillraceError` whose code is `ERR_PAUSE_RESUMED`.
   *
   * Cancel safety: a rejection withdraws the request, unless another caller still wants it.
   */
  pause(options?: WaitOptions): Promise<void> {
    return this.#gate.pause(options);
  }

  /** Lets the work go on. It does nothing when no pause is requested. */
  resume(): void {
    this.#gate.resume();
  }

  /** A snapshot of the work and the blocked callers. */
  stats(): PauseStats {
    return { running: this.#gate.working, waiting: Token.waiting(this.#token) };
  }
}
