// The stage of `route`. It has an output port for each branch, and runs the user's function that builds each branch.
//
// Invariants:
// - An item stays in the input port until every branch that was picked for it has taken it or has closed.
// - The stage is busy until every branch's function has returned, and every branch has settled.
import { checkFunction, show, wrongType } from '../../core/arguments.js';
import { isStandardCancellation } from '../../core/failure.js';
import { type Fork, Branch } from '../engine/branch.js';
import { Port } from '../engine/port.js';
import { type Place, Stage } from '../engine/stage.js';
import { type Exit, exitFor } from '../tracking/lineage.js';
import type { StageStats } from '../stats/stats.js';

export interface RoutePlan {
  readonly pick: (item: unknown) => unknown;
  /**
   * Each of these calls the user's function with a pipeline. The end of that pipeline gets its branch from `newBranch`.
   */
  readonly branches: ReadonlyMap<string, (newBranch: () => Branch) => unknown>;
  /** The results of the branches' functions, by name. */
  readonly results: Map<string, unknown>;
}

interface OpenFork extends Fork {
  /** The reason for dropping the items of a branch that has closed. It is created for the first such item. */
  exit: Exit | undefined;
}

export function readBranches(branches: unknown): [string, (items: never) => unknown][] {
  const entries = typeof branches === 'object' && branches !== null ? Object.entries(branches) : [];
  if (entries.length === 0) throw wrongType('branches', 'an object with a function for each name', branches);
  return entries.map(([name, fn]) => [name, checkFunction(`branches.${name}`, fn as () => unknown)]);
}

export class RouteStage extends Stage {
  readonly #plan: RoutePlan;
  readonly #branches = new Map<string, OpenFork>();
  /**
   * The branches that are not known to have closed. We need only to know if any is open, so closed ones leave from the
   * back.
   */
  readonly #open: OpenFork[] = [];
  /** Once `pick` has been called for the item in the input port, the branches that have still to take that item. */
  #takers: OpenFork[] | undefined;
  #emitted = 0;
  #ended = false;

  constructor(place: Place, plan: RoutePlan) {
    super(place);
    this.#plan = plan;
  }

  step(): void {
    const { input } = this;
    if (this.#branches.size === 0) this.#startBranches();
    if (input.full && this.#takers === undefined && !this.over && this.run.mayWork()) this.#pick();
    if (this.#takers !== undefined && !this.over) this.#deal(this.#takers);
    while (this.#open.at(-1)?.port.closed) this.#open.pop();
    if (this.#open.length === 0 && !this.over) this.closeInput();
    if (this.over) return;
    input.want(!input.ended);
    if (!input.drained) return;
    if (!this.#ended) for (const { port } of this.#open) if (!port.closed) port.end(input.failure);
    this.#ended = true;
    if (this.busy === 0) this.endOutput(input.failure);
  }

  override blocked(): boolean {
    return this.#takers !== undefined;
  }

  override stats(): StageStats {
    return { ...(super.stats() as StageStats), emitted: this.#emitted };
  }

  #startBranches(): void {
    for (const [name, start] of this.#plan.branches) if (!this.over) this.#start(name, start);
  }

  #start(name: string, start: (newBranch: () => Branch) => unknown): void {
    const port = new Port(this.run.readyQueue, this.index);
    const branch: OpenFork = { name, port, stage: this, attached: false, exit: undefined };
    this.#branches.set(name, branch);
    this.#open.push(branch);
    this.busy++;
    const settled = (): void => {
      this.busy--;
      this.wake();
    };
    new Promise((resolve) => resolve(start(() => new Branch(this.run, branch))))
      .then((result) => {
        if (!branch.attached)
          throw new TypeError(`the branch "${name}" must attach an end, such as forEach, to its items`);
        this.#plan.results.set(name, result);
      })
      .catch((error: unknown) => this.#threw(error))
      .then(settled, settled);
  }

  #threw(error: unknown): void {
    const { exit, input } = this;
    // A source's failure goes through every branch, behind its items, and then fails the run. So a branch that rethrows
    // it is no news.
    if (input.failure !== undefined && this.#ended && Object.is(error, input.failure.error)) return;
    if (exit === undefined) this.run.fail(error);
    else if (!Object.is(error, exit.error) && !isStandardCancellation(error, exit.reason))
      this.run.failures.suppress(error);
  }

  #pick(): void {
    const { pick } = this.#plan;
    this.meter.begin();
    try {
      this.#takers = this.#named(pick(this.input.item));
      if (this.#takers.length > 0) this.#emitted++;
    } catch (error) {
      this.meter.failed++;
      this.run.fail(error);
    }
    this.meter.end();
  }

  #named(picked: unknown): OpenFork[] {
    if (picked === undefined) return [];
    return (Array.isArray(picked) ? [...new Set<unknown>(picked)] : [picked]).map((name) => {
      const branch = this.#branches.get(typeof name === 'number' ? String(name) : (name as string));
      if (branch !== undefined) return branch;
      const expected = `one or more of ${[...this.#branches.keys()].map(show).join(', ')}, or undefined`;
      const error = wrongType('the result of pick', expected, name);
      throw typeof name === 'string' ? new RangeError(error.message) : error;
    });
  }

  #deal(takers: OpenFork[]): void {
    const { input } = this;
    const { item, lineage } = input;
    const waiting: OpenFork[] = [];
    const deserted: OpenFork[] = [];
    for (const branch of takers) {
      if (branch.port.closed) deserted.push(branch);
      else if (branch.port.accepts()) branch.port.put(item, lineage?.share());
      else waiting.push(branch);
    }
    for (const _ of deserted) lineage?.share();
    this.#takers = waiting.length > 0 ? waiting : undefined;
    if (waiting.length === 0) {
      input.take();
      lineage?.markDone();
    }
    // We drop the item last, because `onDrop` may halt the stage.
    for (const branch of deserted) {
      branch.exit ??= exitFor(`the branch "${branch.name}" has ended`);
      this.drop(item, lineage, branch.exit);
    }
  }
}
