// One item's call under a stage's `retry`, `rateLimiter`, `acquire`, `timeout` or `perKey`. The loop of attempts is the
// one that `retry` uses. This file adds what is special to a stage: the calls of earlier stages, generators, and `onDrop`.
import { type Failure, ignore, isStandardCancellation } from '../../core/failure.js';
import { Context, userContextOf, type TaskContext } from '../../core/run/context.js';
import { Deadline } from '../../core/schedule/deadline.js';
import { afterTurn, type StopTimer } from '../../core/schedule/timers.js';
import { adopt } from '../../core/thenable.js';
import { throttled } from '../../limit/throttle.js';
import {
  Attempt,
  type AttemptLimits,
  Attempts,
  type FirstFailure,
  type StageHooks,
} from '../../task/retry/attempts.js';
import { withDeadline } from '../../time/with-deadline.js';
import type { Stage } from '../engine/stage.js';
import type { Lineage } from '../tracking/lineage.js';
import type { CallPlan, CallPolicy, StageContext } from './options.js';
import type { Slot } from './slot.js';

type Timer = Pick<Deadline, 'cancel'>;
const NO_TIMER: Timer = { cancel: ignore };

/** What a call throws if a halt found its item waiting for an attempt. The user's function does not have that item. */
export const INTERRUPTED_WHILE_WAITING = Symbol('interrupted while waiting');

/** The stage that a call belongs to. */
export interface PolicyHost extends Stage {
  /** Whether an attempt may be a generator, whose timeouts stand still while it waits at a `yield`. */
  readonly runsGenerators: boolean;
  /** Adds the stage's own properties, such as `index`, to the context of a call or of one attempt. */
  prepareContext(slot: Slot, context: Context): void;
  /** Gets what the user's function returned. The attempt lasts until the value that this returns has settled. */
  completeAttempt(call: PolicyCall, result: unknown): unknown;
}

interface RetryScheduler {
  /** Waits for `backoff`, and then until the slot may start another attempt. */
  waitToRetry(slot: Slot, backoff: Promise<void>): Promise<void>;
}

export class PolicyCall implements StageHooks {
  readonly slot: Slot;
  /** Set once an output has left the call. Another attempt would repeat that output, so there is none. */
  final = false;
  readonly #stage: PolicyHost;
  readonly #scheduler: RetryScheduler;
  readonly #fn: CallPlan['call'];
  readonly #policy: CallPolicy;
  /** The lineage with which the item arrived. */
  readonly #earlierCalls: Lineage | undefined;
  readonly #context: Context;
  #attemptContext: Context;
  /** False once an attempt has ended after a halt or a timeout, since the call then waits for no further attempt. */
  #isWaiting = true;
  /** The deadlines to suspend, in a stage that runs generators. */
  #deadlines: Set<Deadline> | undefined;

  constructor(
    stage: PolicyHost,
    scheduler: RetryScheduler,
    slot: Slot,
    fn: CallPlan['call'],
    policy: CallPolicy,
  ) {
    this.slot = slot;
    this.#stage = stage;
    this.#scheduler = scheduler;
    this.#fn = fn;
    this.#policy = policy;
    this.#earlierCalls = slot.lineage?.parent;
    this.#context = slot.context as Context;
    this.#attemptContext = this.#context;
  }

  /** Whether the current attempt has been aborted. */
  get isAborted(): boolean {
    return Context.abortedWith(this.#attemptContext) !== undefined;
  }

  /** Returns the call's result, or a promise of it. */
  run(): unknown {
    const { retry, costOf, acquire, actsOnlyOnFailure } = this.#policy;
    const cost = costOf(this.slot.item);
    const { pause } = this.#stage.run;
    if (retry === undefined) this.prepareContext(this.#context);
    // The user's `rateLimiter` function has just run, and may have stopped the run.
    const mayStartNow = cost === undefined && pause === undefined && !this.isAborted;
    if (mayStartNow && actsOnlyOnFailure) return this.#runFirstAttemptDirectly();
    if (mayStartNow && retry === undefined) return this.#runOnce();
    const acquireForItem =
      acquire && ((context: TaskContext) => acquire(this.slot.item, context as StageContext));
    return this.#runAttempts({ cost, pause, acquire: acquireForItem }, undefined);
  }

  prepareContext(context: Context): void {
    this.#attemptContext = context;
    this.#stage.prepareContext(this.slot, context);
  }

  /**
   * An attempt that times out may be stuck reading something that an earlier stage opened, such as a response's body.
   * But the next attempt may need that too. So we abort the earlier calls only if the attempt does not return promptly.
   */
  startAttemptDeadline(ms: number, expire: () => void): Timer {
    let stopWatching: StopTimer | undefined;
    const timer = this.#startTimer(ms, () => {
      expire();
      stopWatching = afterTurn(() => this.#abortEarlierCalls(this.#attemptContext));
    });
    return {
      cancel: () => {
        timer.cancel();
        stopWatching?.();
      },
    };
  }

  /** While its generator waits at a `yield`, an attempt spends none of its timeouts, and a pause does not wait for it. */
  suspend(): void {
    for (const deadline of this.#deadlines ?? []) deadline.suspend();
    this.#stage.run.pause?.leave();
  }

  resume(): void {
    this.#stage.run.pause?.enter();
    for (const deadline of this.#deadlines ?? []) deadline.resume();
  }

  waitBetweenAttempts(backoff: Promise<void>): Promise<void> {
    return this.#scheduler.waitToRetry(this.slot, backoff);
  }

  reportError(error: unknown): void {
    this.#stage.run.failures.reportCallbackError(error);
  }

  /** Most first attempts succeed, and the loop of attempts costs several times what a call does. So we call first. */
  #runFirstAttemptDirectly(): unknown {
    const context = Context.attachChild(this.#context, new Attempt(1));
    this.prepareContext(context);
    const retryAfter = (error: unknown): Promise<unknown> => {
      this.#attemptEnded();
      return this.#runAttempts({}, { context, error });
    };
    try {
      const result = adopt(this.#callFunction(userContextOf(context)));
      return result instanceof Promise ? result.then(undefined, retryAfter) : result;
    } catch (error) {
      return retryAfter(error);
    }
  }

  #runOnce(): Promise<unknown> {
    return this.#withTimeout(() => this.#callFunction(userContextOf(this.#context)));
  }

  #runAttempts(limits: AttemptLimits, firstFailure: FirstFailure | undefined): Promise<unknown> {
    const context = this.#context;
    const { retry } = this.#policy;
    let result: Promise<unknown>;
    if (retry === undefined) {
      result = this.#withTimeout(() =>
        throttled(limits, context, () => this.#attempt(userContextOf(context))),
      );
    } else {
      const attempts = new Attempts(retry, limits, context, this);
      result = this.#withTimeout(
        () => attempts.run((given) => this.#attempt(given), firstFailure),
        () => attempts.lastFailure,
      );
    }
    return result.catch((error: unknown) => {
      const { exit } = this.#stage;
      const wasWaiting = this.#isWaiting && exit !== undefined && isStandardCancellation(error, exit.reason);
      throw wasWaiting ? INTERRUPTED_WHILE_WAITING : error;
    });
  }

  async #attempt(context: TaskContext): Promise<unknown> {
    try {
      return await this.#callFunction(context);
    } finally {
      this.#attemptEnded();
    }
  }

  #attemptEnded(): void {
    this.#isWaiting = !this.#stage.over && Context.abortedWith(this.#context) === undefined;
  }

  #callFunction(context: TaskContext): unknown {
    const fn = this.#fn;
    const { item, keyed } = this.slot;
    try {
      return this.#stage.completeAttempt(this, fn(item, context as StageContext));
    } finally {
      keyed?.permit?.started();
    }
  }

  /** Applies the stage's `timeout`, which covers all the attempts. */
  #withTimeout(task: () => unknown, getCause?: () => Failure | undefined): Promise<unknown> {
    return withDeadline(task, {
      label: `the stage "${this.#stage.name}"`,
      ms: this.#policy.timeout,
      context: this.#context,
      startDeadline: (ms, expire) =>
        this.#startTimer(ms, () => {
          expire();
          this.#abortEarlierCalls(this.#context);
        }),
      getCause,
    });
  }

  #startTimer(ms: number, expire: () => void): Timer {
    if (ms === Infinity) return NO_TIMER;
    if (!this.#stage.runsGenerators) return new Deadline(ms, expire);
    const deadline = new Deadline(ms, expire, true);
    this.#deadlines ??= new Set();
    this.#deadlines.add(deadline);
    return {
      cancel: () => {
        deadline.cancel();
        this.#deadlines?.delete(deadline);
      },
    };
  }

  /** A call that has timed out may be reading what an earlier stage opened, such as a response's body. */
  #abortEarlierCalls(timedOut: Context): void {
    this.#earlierCalls?.abort(Context.abortedWith(timedOut)?.error, true);
  }
}
