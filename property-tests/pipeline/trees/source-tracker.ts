// What the user's code has seen of each source item, against which `track`'s callbacks are checked.
import type { ItemResult } from 'millrace';
import type { Script } from '../../support/invariant-runner.js';

/** An item in a stage. A batch is an array of them. */
export interface Part {
  readonly id: number;
  /** The source items that it was made from. */
  readonly roots: readonly number[];
  readonly generation: number;
}
export type Item = Part | Item[];

interface Account {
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

export class Books {
  readonly accounts: Account[] = [];
  checkpoint = -1;
  exitedAt = Infinity;
  readonly #script: Script;
  #ids = 0;

  constructor(script: Script) {
    this.#script = script;
  }

  get exited() {
    return this.exitedAt < Infinity;
  }

  exit() {
    this.exitedAt = performance.now();
  }

  pull(): Part {
    const root =
      this.accounts.push({ open: 1, running: 0, skipped: false, lost: false, closedAt: Infinity }) - 1;
    return { id: this.#ids++, roots: [root], generation: 0 };
  }

  make(from: Item, generation = 0): Part {
    const part = { id: this.#ids++, roots: [...new Set(rootsOf(from))], generation };
    this.open(part);
    return part;
  }

  open(item: Item) {
    for (const account of this.#accountsOf(item)) account.open++;
  }

  close(item: Item, fate?: 'skipped' | 'lost') {
    for (const account of this.#accountsOf(item)) {
      this.#script.expect(--account.open >= 0, 'an item was accounted for twice');
      if (fate !== undefined) account[fate] = true;
      if (account.open === 0) account.closedAt = performance.now();
    }
  }

  /** Counts a function as running until the result is called. */
  enter(item: Item) {
    const accounts = this.#accountsOf(item);
    for (const account of accounts) {
      this.#script.expect(account.status === undefined, 'a function ran for an item that had settled');
      account.running++;
    }
    return () => accounts.forEach((account) => account.running--);
  }

  /** `exact` is false where a `take` or a `break` may have halted stages unseen. */
  settled({ roots: [root] }: Part, { status }: ItemResult, exact: boolean) {
    const script = this.#script;
    const account = this.accounts[root!]!;
    const due = account.open > 0 || account.lost ? 'unfinished' : account.skipped ? 'skipped' : 'done';
    script.expect(account.status === undefined, `item ${root} settled twice`);
    script.expect(account.running === 0, `item ${root} settled while a function had it`);
    // An item that was finished only at the moment of an exit, or later, may be called unfinished.
    const excused = status === 'unfinished' && !(exact && account.closedAt < this.exitedAt);
    script.expect(status === due || excused, `item ${root} was ${status}, and not ${due}`);
    account.status = status;
  }

  /** The last item that a checkpoint may name. */
  get due() {
    const blocker = this.accounts.findIndex(
      ({ status, acknowledged }) => !acknowledged || status === 'unfinished',
    );
    return (blocker < 0 ? this.accounts.length : blocker) - 1;
  }

  #accountsOf(item: Item) {
    return rootsOf(item).map((root) => this.accounts[root]!);
  }
}
