// An item's lineage records what the item was made from. It is a chain of links, from the item back towards the source.
// Some links stand for the calls that led to the item, so that a stop can abort their signals (see call-link.ts). An item
// of `track` starts with a link that reports what became of it. An item that has neither has no lineage.
//
// Invariants:
// - Whoever has an item has one *hold* on its lineage. The hold is passed on with the item, or given up exactly once,
//   through `markDone`, `markSkipped`, `markUnfinished` or `abortUnfinished`.
// - A link has a hold on its parent, and ends when its own last hold is given up. So a link ends only after everything
//   that was made from it has ended.
import { abortError, type Failure } from '../../core/failure.js';

/**
 * What became of an item from {@link track}.
 *
 * - `done`: everything that was made from the item was finished by the pipeline's end, or was filtered out.
 * - `skipped`: a stage's `onError` skipped the item, a part of it, or a batch that held it. `error` is what
 *   the call threw.
 * - `unfinished`: the run stopped first, or a loop was left at this item. `error` says why.
 */
export type ItemResult =
  { readonly status: 'done' } | { readonly status: 'skipped' | 'unfinished'; readonly error: unknown };

/** The reason for which stages are halted before their input has ended. */
export interface Exit {
  /** The reason with which signals abort. */
  readonly reason: unknown;
  /** The error that `track` reports for an unfinished item. */
  readonly error: unknown;
  /** True if nothing has failed, as after a `break`. The items that were delivered are then still in use. */
  readonly keepsDelivered?: boolean;
}

export function exitFor(message: string, failure?: Failure): Exit {
  const reason = abortError(message, failure);
  return {
    reason,
    error: failure === undefined ? reason : failure.error,
    keepsDelivered: failure === undefined,
  };
}

const DONE: ItemResult = /* @__PURE__ */ Object.freeze({ status: 'done' });

function isWorse(result: ItemResult, { status }: ItemResult): boolean {
  return status === 'done' || (status === 'skipped' && result.status === 'unfinished');
}

export abstract class Lineage {
  // Nearly every item makes a link, so here and in the subclasses the fields are only declared. V8 would set real class
  // fields in a separate, slower call.
  /** Whether the chain leads to an item of `track`. */
  declare tracked: boolean;
  /** Whether the chain leads to the context of a call. */
  declare signalled: boolean;
  /** The worst that has become of any part of the item. */
  declare result: ItemResult;
  declare parent: Lineage | undefined;
  declare protected holds: number;
  declare private isAborted: boolean;

  /** Takes over one hold on `parent`. */
  constructor(parent: Lineage | undefined) {
    this.parent = parent;
    this.tracked = parent !== undefined && parent.tracked;
    this.signalled = parent !== undefined && parent.signalled;
    this.result = DONE;
    this.holds = 1;
    this.isAborted = false;
  }

  /** Adds a hold, for a part or a copy of the item. */
  share(): this {
    this.holds++;
    return this;
  }

  /** An end has taken the item, or it was filtered out. */
  markDone(): void {
    this.release(DONE, undefined);
  }

  markSkipped(error: unknown): void {
    this.release({ status: 'skipped', error }, undefined);
  }

  /**
   * The item will not reach an end. The signal of each earlier call aborts, unless another item from that call is in
   * flight.
   */
  abortUnfinished(exit: Exit): void {
    this.release({ status: 'unfinished', error: exit.error }, exit);
  }

  /**
   * Like `abortUnfinished`, but aborts nothing. Use it if the item is still in use, or if `abort` has been called
   * already.
   */
  markUnfinished({ error }: Exit): void {
    this.release({ status: 'unfinished', error }, undefined);
  }

  /** Gives up one hold. A chain can have a link for every call, and may be too long for recursion, so this is a loop. */
  release(result: ItemResult, exit: Exit | undefined): void {
    let link = this.releaseOwnHold(result, exit);
    while (link?.parent !== undefined) link = link.parent.releaseOwnHold(link.result, exit);
  }

  /** Aborts the calls that were made for the item. `sparesShared` leaves out those that also serve other items. */
  abort(reason: unknown, sparesShared = false): void {
    let link = this.abortOwnCall(reason, sparesShared);
    while (link?.parent !== undefined) link = link.parent.abortOwnCall(reason, sparesShared);
  }

  /** Returns this link if it has ended, so that its parent is next. */
  private releaseOwnHold(result: ItemResult, exit: Exit | undefined): Lineage | undefined {
    if (result !== DONE && isWorse(result, this.result)) this.result = result;
    this.holds--;
    if (this.holds > 0) return undefined;
    this.ended(exit);
    return this;
  }

  /** Returns this link if the abort has to go on to its parent. */
  private abortOwnCall(reason: unknown, sparesShared: boolean): Lineage | undefined {
    if (this.isAborted || (sparesShared && this.holds > 1)) return undefined;
    this.isAborted = !sparesShared;
    this.interrupt(reason, sparesShared);
    return this;
  }

  /** Aborts whatever this link stands for. */
  protected interrupt(_reason: unknown, _alone: boolean): void {}

  /** The last hold has been given up. `exit` is set if the item was lost, so that its calls have to be aborted. */
  protected abstract ended(exit: Exit | undefined): void;
}

/** The lineage of an item that was made from several items, such as a batch. */
class JointLineage extends Lineage {
  readonly #parents: readonly Lineage[];

  constructor(parents: readonly Lineage[]) {
    super(undefined);
    this.#parents = parents;
    for (const parent of parents) {
      this.tracked ||= parent.tracked;
      this.signalled ||= parent.signalled;
    }
  }

  protected override interrupt(reason: unknown, sparesShared: boolean): void {
    for (const parent of this.#parents) parent.abort(reason, sparesShared);
  }

  protected override ended(exit: Exit | undefined): void {
    for (const parent of this.#parents) parent.release(this.result, exit);
  }
}

/** Returns the lineage of an item that was made from several items. It takes over the holds on their lineages. */
export function joined(lineages: readonly (Lineage | undefined)[]): Lineage | undefined {
  const parents = lineages.filter((lineage) => lineage !== undefined);
  return parents.length > 1 ? new JointLineage(parents) : parents[0];
}
