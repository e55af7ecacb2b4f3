import { afterTurn, type StopTimer } from '../../core/clock.js';
import { Context, faceOf, type TaskContext } from '../../core/context.js';
import { echoes, ignore } from '../../core/failure.js';
import { throttled } from '../../limit/throttle.js';
import { Attempts, type Manner } from '../../task/attempts.js';
import { withDeadline } from '../../time/deadline.js';
import type { CallStage } from './call.js';
import type { CallPolicy, StageContext } from './options.js';
import { RunningTime } from './running-time.js';
import type { Slot } from './slot.js';

/** What a call gives to say that the exit found its item waiting, not in the user's function. It is dropped. */
export const UNSTARTED = Symbol('unstarted');

/** One item's call under a stage's `retry`, `rateLimiter`, `timeout` and `perKey`. */
export class PolicyCall implements Manner {
  readonly slot: Slot;
  /** Made with the first deadline. */
  time: RunningTime | undefined;
  /** Set once an output has left the call, which cannot then be made again. */
  final = false;
  readonly #stage: CallStage;
  readonly #policy: CallPolicy;
  readonly #context: Context;
  #attempt: Context;
  #waiting = true;

  constructor(stage: CallStage, slot: Slot, policy: CallPolicy) {
    this.slot = slot;
    this.#stage = stage;
    this.#policy = policy;
    this.#context = this.#attempt = slot.context as Context;
  }

  /** Whether the attempt that is running has been aborted. */
  get aborted(): boolean {
    return Context.abortion(this.#attempt) !== undefined;
  }

  async run(): Promise<unknown> {
    const stage = this.#stage;
    const context = this.#context;
    const { retry, demandOf, timeout } = this.#policy;
    const throttle = { demand: demandOf(this.slot.item), pause: stage.run.gate };
    const attempts = retry && new Attempts(retry, throttle, context, this);
    if (attempts === undefined) this.equip(context);
    const attempt = (given: TaskContext): Promise<unknown> => this.#try(given);
    try {
      return await withDeadline(
        `the stage "${stage.name}"`,
        timeout,
        context,
        () => attempts?.run(attempt) ?? throttled(throttle, context, () => attempt(faceOf(context))),
        (overrun) => attempts?.explain(overrun),
        (ms, expire) => this.#start(ms, () => (expire(), this.#abortEarlierCalls(context))),
      );
    } catch (error) {
      if (this.#waiting && stage.exit !== undefined && echoes(error, stage.exit.reason)) return UNSTARTED;
      throw error;
    }
  }

  equip(context: Context): void {
    this.#stage.equip(this.slot, (this.#attempt = context));
  }

  /** The next attempt may need what the earlier calls opened, so those are aborted only for one that does not return. */
  readonly startDeadline = (ms: number, expire: () => void): StopTimer => {
    let stopWatching: StopTimer | undefined;
    const stop = this.#start(ms, () => {
      expire();
      stopWatching = afterTurn(() => this.#abortEarlierCalls(this.#attempt));
    });
    return () => (stop(), stopWatching?.());
  };

  between(backoff: Promise<void>): Promise<void> {
    return this.#stage.sitOut(this.slot, backoff);
  }

  #start(ms: number, expire: () => void): StopTimer {
    return ms === Infinity ? ignore : (this.time ??= new RunningTime()).start(ms, expire);
  }

  async #try(context: TaskContext): Promise<unknown> {
    const stage = this.#stage;
    const { call } = stage.plan;
    const { item, ticket } = this.slot;
    try {
      let result: unknown;
      try {
        result = stage.complete(this, call(item, context as StageContext));
      } finally {
        ticket?.seat?.started();
      }
      return await result;
    } finally {
      // After a timeout, too, no further attempt is waited for.
      this.#waiting = !stage.over && Context.abortion(this.#context) === undefined;
    }
  }

  /** A call that has timed out may be reading what an earlier stage opened, such as a response's body. */
  #abortEarlierCalls(timedOut: Context): void {
    this.slot.trail?.parent?.abort(Context.abortion(timedOut)?.error, true);
  }
}
