// Tells a `Batcher` when an input has waited long enough for its batch to fill. That is after `maxWait` milliseconds,
// or, if `maxWait` is 0, after the next turn of the event loop. Each of the two cases has a clock of its own.
import { timers } from '#builtins';
import { hooks } from '../../core/hooks.js';
import type { CallerContext } from '../../core/platform/async-context.js';
import { Alarm } from '../../core/schedule/alarm.js';
import { now } from '../../core/schedule/now.js';
import { afterTurn, type StopTimer } from '../../core/schedule/timers.js';

export interface BatchTimer {
  /** The time at which an input that arrives now is due. */
  nextDueAt(): number;
  hasReached(dueAt: number): boolean;
  /** Makes sure that `onDue` is called at `dueAt`. This replaces any earlier request. */
  set(dueAt: number): void;
  /** Says that no input is waiting for the timer. `onDue` may still be called, so it has to check what is due. */
  clear(): void;
}

/** `onDue` never runs in the async context of a caller. `creator` is the context in which the batcher was created. */
export function newBatchTimer(maxWait: number, creator: CallerContext, onDue: () => void): BatchTimer {
  return maxWait === 0 ? new TurnTimer(creator, onDue) : new MillisecondTimer(maxWait, onDue);
}

class MillisecondTimer implements BatchTimer {
  readonly #maxWait: number;
  readonly #alarm: Alarm;

  constructor(maxWait: number, onDue: () => void) {
    this.#maxWait = maxWait;
    this.#alarm = new Alarm(onDue);
  }

  nextDueAt(): number {
    return now() + this.#maxWait;
  }

  hasReached(dueAt: number): boolean {
    return dueAt <= now();
  }

  set(dueAt: number): void {
    this.#alarm.set(dueAt);
  }

  clear(): void {
    this.#alarm.set(Infinity);
  }
}

/** Its time is a count of turns of the event loop. Only the turns that an input has waited for are counted. */
class TurnTimer implements BatchTimer {
  readonly #creator: CallerContext;
  readonly #onDue: () => void;
  #turns = 0;
  /** Set while we are waiting for the next turn. */
  #stopWaiting: StopTimer | undefined;

  constructor(creator: CallerContext, onDue: () => void) {
    this.#creator = creator;
    this.#onDue = onDue;
  }

  nextDueAt(): number {
    // We ask for the turn as the input arrives. Otherwise a turn could go by uncounted while the batcher is busy.
    this.set();
    return this.#turns + 1;
  }

  hasReached(dueAt: number): boolean {
    return dueAt <= this.#turns;
  }

  /** An input that is not due yet is always due at the next turn. */
  set(): void {
    this.#stopWaiting ??= this.#creator.runInAsyncScope(afterTurn, undefined, this.#countTurn);
  }

  /**
   * When batches fill before the turn comes, asking for a new turn for each batch would be slow. So we keep a request
   * that is sure to be answered. That is not so under `explore`, where a request is lost when its run ends, or on
   * workerd, where it is lost with the HTTP request that made it. Keeping a lost request would stall later inputs.
   */
  clear(): void {
    const isSureToCome =
      hooks.scheduler === undefined && timers !== undefined && timers.bindToRequest === undefined;
    if (isSureToCome) return;
    this.#stopWaiting?.();
    this.#stopWaiting = undefined;
  }

  readonly #countTurn = (): void => {
    this.#stopWaiting = undefined;
    this.#turns++;
    this.#onDue();
  };
}
