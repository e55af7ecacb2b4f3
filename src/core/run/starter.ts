import { soon } from '../schedule/time-slice.js';
import { mayNest } from './stack-depth.js';
import type { Resource } from '../wait/resource.js';

/** Sees that tasks start in the order of their grants, and never inside the call that made room for them. */
export class Starter {
  #due = 0;

  /** Whether a task that had no need to wait may start in its caller's stack. */
  get mayStartNow(): boolean {
    return this.#due === 0 && mayNest();
  }

  /** `start` gets `grant`, so that one function can serve all an owner's tasks. */
  soon<G = undefined>(resource: Resource, operation: string, start: (grant: G) => void, grant?: G): void {
    this.#due++;
    // Bound, since a new closure's first call takes a detour to find its code.
    soon(resource, operation, (this.#start<G>).bind(undefined, start, grant as G));
  }

  readonly #start = <G>(start: (grant: G) => void, grant: G): void => {
    this.#due--;
    start(grant);
  };
}
