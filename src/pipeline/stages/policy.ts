import { afterTurn, type StopTimer } from '../../core/schedule/timers.js';
import { Context, userContextOf, type TaskContext } from '../../core/run/context.js';
import { type Failure, ignore, isStandardCancellation } from '../../core/failure.js';
import { Deadline } from '../../core/schedule/deadline.js';
import { type Throttle, throttled } from '../../limit/throttle.js';
import { Attempts, type StageHooks } from '../../task/retry/attempts.js';
import { withDeadline } from '../../time/with-deadline.js';
import type { Trail } from '../tracking/lineage.js';
import type { CallStage } from './call.js';
import type { CallPolicy, StageContext } from './options.js';

import type { Slot } from './slot.js';

type Timer = Pick<Deadline, 'cancel'>;
const NO_TIMER: Timer = { cancel: ignore };

/** What a call gives to say that the exit found its item waiting, not in the user's function. It is dropped. */
export const UNSTARTED = Symbol('unstarted');

/** One item's call under a stage's `retry`, `rateLimiter`, `timeout` and `perKey`. */
export class PolicyCall implements StageHooks {
  readonly slot: Slot;
  /** Set once an output has left the call, which cannot then be made again. */
  final = false;
  readonly #stage: CallStage;
  readonly #policy: CallPolicy;
  /** The trail with which the item came. */
  readonly #earlier: Trail | undefined;
  readonly #context: Context;
  #attempt: Context;
  #waiting = true;
  /** In a stage that runs generators, the call's deadlines. They stand still while the generator waits at a `yield`. */
  #deadlines: Set<Deadline> | undefined;

  constructor(stage: CallStage, slot: Slot, policy: CallPolicy, earlier: Trail | undefined) {
    this.slot = slot;
    this.#stage = stage;
    this.#policy = policy;
    this.#earlier = earlier;
    this.#context = this.#attempt = slot.context as Context;
  }

  /** Whether the attempt that is running has been aborted. */
  get aborted(): boolean {
    return Context.abortedWith(this.#attempt) !== undefined;
  }

  run(): Promise<unknown> {
    const context = this.#context;
    const { retry, costOf } = this.#policy;
    const cost = costOf(this.slot.item);
    const pause = this.#stage.run.gate;
    if (retry === undefined) this.prepareContext(context);
    // With nothing to wait for, it is in the user's function from the start, unless `demandOf` has stopped the run.
    if (retry === undefined && cost === undefined && pause === undefined && !this.aborted)
      return this.#limited(this.#call.bind(this, userContextOf(context)));
    return this.#runThrottled({ cost, pause }).catch(this.#unstarted.bind(this));
  }

  prepareContext(context: Context): void {
    this.#attempt = context;
    this.#stage.equip(this.slot, context);
  }

  /**
   * An attempt that times out may be stuck reading something that an earlier stage opened, such as a response's body.
   * But the next attempt may need that too. So we abort the earlier calls only if the attempt does not return promptly.
   */
  startAttemptDeadline(ms: number, expire: () => void): Timer {
    let stopWatching: StopTimer | undefined;
    const timer = this.#start(ms, () => {
      expire();
      stopWatching = afterTurn(() => this.#abortEarlierCalls(this.#attempt));
    });
    return {
      cancel: () => {
        timer.cancel();
        stopWatching?.();
      },
    };
  }

  /** While its generator is not being read, an attempt spends none of its timeout and holds up no pause. */
  suspend(): void {
    for (const deadline of this.#deadlines ?? []) deadline.suspend();
    this.#stage.run.gate?.leave();
  }

  resume(): void {
    this.#stage.run.gate?.enter();
    for (const deadline of this.#deadlines ?? []) deadline.resume();
  }

  waitBetweenAttempts(backoff: Promise<void>): Promise<void> {
    return this.#stage.sitOut(this.slot, backoff);
  }

  reportError(error: unknown): void {
    this.#stage.run.report(error);
  }

  #runThrottled(throttle: Throttle): Promise<unknown> {
    const context = this.#context;
    const { retry } = this.#policy;
    if (retry === undefined)
      return this.#limited(() => throttled(throttle, context, () => this.#try(userContextOf(context))));
    const attempts = new Attempts(retry, throttle, context, this);
    return this.#limited(
      () => attempts.run((given) => this.#try(given)),
      () => attempts.lastFailure,
    );
  }

  #start(ms: number, expire: () => void): Timer {
    if (ms === Infinity) return NO_TIMER;
    if (!this.#stage.suspends) return new Deadline(ms, expire);
    const deadline = new Deadline(ms, expire, true);
    (this.#deadlines ??= new Set()).add(deadline);
    return { cancel: () => (deadline.cancel(), this.#deadlines?.delete(deadline)) };
  }

  #limited(task: () => unknown, getCause?: () => Failure | undefined): Promise<unknown> {
    return withDeadline(task, {
      label: this.#stage.label,
      ms: this.#policy.timeout,
      context: this.#context,
      startDeadline: this.#startWhole.bind(this),
      getCause,
    });
  }

  #startWhole(ms: number, expire: () => void): Timer {
    return this.#start(ms, () => (expire(), this.#abortEarlierCalls(this.#context)));
  }

  #unstarted(error: unknown): typeof UNSTARTED {
    const { exit } = this.#stage;
    if (this.#waiting && exit !== undefined && isStandardCancellation(error, exit.reason)) return UNSTARTED;
    throw error;
  }

  #call(context: TaskContext): unknown {
    const { call } = this.#stage.plan;
    const { item, ticket } = this.slot;
    try {
      return this.#stage.complete(this, call(item, context as StageContext));
    } finally {
      ticket?.seat?.started();
    }
  }

  async #try(context: TaskContext): Promise<unknown> {
    try {
      return await this.#call(context);
    } finally {
      // After a timeout, too, no further attempt is waited for.
      this.#waiting = !this.#stage.over && Context.abortedWith(this.#context) === undefined;
    }
  }

  /** A call that has timed out may be reading what an earlier stage opened, such as a response's body. */
  #abortEarlierCalls(timedOut: Context): void {
    this.#earlier?.abort(Context.abortedWith(timedOut)?.error, true);
  }
}
