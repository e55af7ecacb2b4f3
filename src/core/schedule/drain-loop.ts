import { mayNest } from '../run/stack-depth.js';
import type { Resource } from '../wait/resource.js';
import { afterYield, loopShouldYield, soon } from './time-slice.js';

/** The work of a `DrainLoop`. Neither function may throw. */
export interface Drainable {
  /** Does one piece of work, such as starting one task. Returns false if there is no point in calling it again now. */
  readonly step: () => boolean;
  /** Called each time that the loop stops, whether it has run out of work or has to go on later. */
  readonly stopped?: (() => void) | undefined;
}

/**
 * Repeats a step until no work is left. A step usually calls the user's code, which brings three problems, and this
 * class solves them for every primitive:
 * - The user's code may call the primitive, which asks for the loop again. The loop never nests: the loop that is
 *   already running takes another step instead.
 * - The work may be long. When the time slice is spent, the loop lets the event loop run, and then goes on.
 * - The stack may already be deep. Then the loop starts from a microtask.
 */
export class DrainLoop {
  readonly #resource: Resource;
  readonly #operation: string;
  readonly #work: Drainable;
  #isRunning = false;
  /** Whether the loop was asked to run during the current step. */
  #hasNewWork = false;
  #isScheduled = false;

  /** `resource` and `operation` name the loop in the timelines of `explore`. */
  constructor(resource: Resource, operation: string, work: Drainable) {
    this.#resource = resource;
    this.#operation = operation;
    this.#work = work;
  }

  /** Whether a step is on the stack. */
  get isRunning(): boolean {
    return this.#isRunning;
  }

  /** Whether the loop is due to go on later. Until then, `run` takes no step. */
  get isScheduled(): boolean {
    return this.#isScheduled;
  }

  /** Takes up to `maxSteps` steps in this stack, if it may. Otherwise the steps are taken as soon as possible. */
  run(maxSteps = Infinity): void {
    if (!this.#isRunning && !mayNest()) this.wake();
    this.#takeSteps(maxSteps, false);
  }

  /** Runs the loop from a new stack. Use this where the user's code must not run yet. Several wake-ups become one. */
  wake(): void {
    this.#schedule(soon);
  }

  /**
   * Takes up to `maxSteps` steps now, even though the time slice is spent. A call that may not wait, such as one with
   * `timeout: 0`, must not be refused merely because earlier work was put off. So such a call catches up first.
   */
  catchUp(maxSteps: number): void {
    if (mayNest()) this.#takeSteps(maxSteps, true);
  }

  #takeSteps(maxSteps: number, isUrgent: boolean): void {
    if (this.#isRunning) {
      this.#hasNewWork = true;
      return;
    }
    this.#isRunning = true;
    for (let steps = 0; steps < maxSteps && (isUrgent || !this.#isScheduled); steps++) {
      this.#hasNewWork = false;
      if (this.#work.step()) {
        if (!isUrgent && loopShouldYield(this.#resource)) this.#schedule(afterYield);
      } else if (!this.#hasNewWork) break;
    }
    this.#isRunning = false;
    this.#work.stopped?.();
  }

  #schedule(when: typeof soon): void {
    if (this.#isScheduled) return;
    this.#isScheduled = true;
    when(this.#resource, this.#operation, () => {
      this.#isScheduled = false;
      this.run();
    });
  }
}
