// Records what the user's code has done with each source item and with the parts made from that item. The callbacks of
// `track` are checked against these records.
import type { ItemResult } from 'millrace';
import type { InvariantRunner } from '../../support/invariant-runner.js';

/** An item in a stage. A batch is an array of them. */
export interface Part {
  readonly id: number;
  /** The source items that it was made from. */
  readonly roots: readonly number[];
  readonly generation: number;
}
export type Item = Part | Item[];

interface SourceItemState {
  /** Parts that no function has finished with, and functions that are running. */
  open: number;
  running: number;
  skipped: boolean;
  lost: boolean;
  closedAt: number;
  status?: ItemResult['status'];
  /** Whether its `onSettled` has returned. */
  acknowledged?: true;
}

export const partsOf = (item: Item) => [item as unknown[]].flat(20) as Part[];
const rootsOf = (item: Item) => partsOf(item).flatMap(({ roots }) => roots);

export class SourceTracker {
  readonly states: SourceItemState[] = [];
  checkpoint = -1;
  exitedAt = Infinity;
  readonly #runner: InvariantRunner;
  #ids = 0;

  constructor(runner: InvariantRunner) {
    this.#runner = runner;
  }

  get exited() {
    return this.exitedAt < Infinity;
  }

  exit() {
    this.exitedAt = performance.now();
  }

  pull(): Part {
    const root =
      this.states.push({ open: 1, running: 0, skipped: false, lost: false, closedAt: Infinity }) - 1;
    return { id: this.#ids++, roots: [root], generation: 0 };
  }

  make(from: Item, generation = 0): Part {
    const part = { id: this.#ids++, roots: [...new Set(rootsOf(from))], generation };
    this.open(part);
    return part;
  }

  open(item: Item) {
    for (const state of this.#statesOf(item)) state.open++;
  }

  close(item: Item, outcome?: 'skipped' | 'lost') {
    for (const state of this.#statesOf(item)) {
      this.#runner.expect(--state.open >= 0, 'an item was accounted for twice');
      if (outcome !== undefined) state[outcome] = true;
      if (state.open === 0) state.closedAt = performance.now();
    }
  }

  /** Counts a function as running until the returned function is called. */
  enter(item: Item) {
    const states = this.#statesOf(item);
    for (const state of states) {
      this.#runner.expect(state.status === undefined, 'a function ran for an item that had settled');
      state.running++;
    }
    return () => states.forEach((state) => state.running--);
  }

  /** `exact` is false where a `take` or a `break` may have halted stages unseen. */
  settled({ roots: [root] }: Part, { status }: ItemResult, exact: boolean) {
    const runner = this.#runner;
    const state = this.states[root!]!;
    const due = state.open > 0 || state.lost ? 'unfinished' : state.skipped ? 'skipped' : 'done';
    runner.expect(state.status === undefined, `item ${root} settled twice`);
    runner.expect(state.running === 0, `item ${root} settled while a function had it`);
    // An item that was finished only at the moment of an exit, or later, may be called unfinished.
    const excused = status === 'unfinished' && !(exact && state.closedAt < this.exitedAt);
    runner.expect(status === due || excused, `item ${root} was ${status}, and not ${due}`);
    state.status = status;
  }

  /** The last item that a checkpoint may name. */
  get due() {
    const blocker = this.states.findIndex(
      ({ status, acknowledged }) => !acknowledged || status === 'unfinished',
    );
    return (blocker < 0 ? this.states.length : blocker) - 1;
  }

  #statesOf(item: Item) {
    return rootsOf(item).map((root) => this.states[root]!);
  }
}
