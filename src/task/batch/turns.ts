import { timers } from '#builtins';
import type { CallerContext } from '../../core/platform/async-context.js';
import { afterTurn, type StopTimer } from '../../core/schedule/timers.js';
import { hooks } from '../../core/hooks.js';

/** Counts the turns of the event loop that somebody has waited for. */
export class Turns {
  count = 0;
  readonly #context: CallerContext;
  readonly #onTurn: () => void;
  #stop: StopTimer | undefined;

  /** `onTurn` runs in `context`, and may run after `dismiss`. */
  constructor(context: CallerContext, onTurn: () => void) {
    this.#context = context;
    this.#onTurn = onTurn;
  }

  /** Sees that the next turn is counted, and gives its number. */
  next(): number {
    this.#stop ??= this.#context.runInAsyncScope(afterTurn, undefined, this.#end);
    return this.count + 1;
  }

  /** Nobody waits any more. A turn that is sure to come is kept, which saves an immediate for each full batch. */
  dismiss(): void {
    // A scheduler's turn is lost with its run, and workerd's with its request.
    if (hooks.scheduler === undefined && timers !== undefined && timers.bindToRequest === undefined) return;
    this.#stop?.();
    this.#stop = undefined;
  }

  readonly #end = (): void => {
    this.#stop = undefined;
    this.count++;
    this.#onTurn();
  };
}
