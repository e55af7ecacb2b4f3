// How an item is followed through a run. An item has a lineage only if it is tracked, or a call for it got a context.
// Invariants:
// - Whoever has an item has one hold on its lineage. It passes that on with the item, or gives it up once.
// - A lineage holds its parents. It ends with its last hold, and so after all that was made from it.
import { Context } from '../../core/run/context.js';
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

/** Why stages end before their input does. */
export interface Exit {
  /** What signals abort with. */
  readonly reason: unknown;
  /** What an unfinished item is told. */
  readonly error: unknown;
  /** Whether no more items are wanted, as on a `break`, so that those already delivered are still in use. */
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

export class Lineage {
  /** Whether it leads to a tracked item. */
  tracked: boolean;
  /** Whether it leads to a call's signal. */
  signalled: boolean;
  /** The worst that has become of any part. */
  result = DONE;
  readonly parent: Lineage | undefined;
  #holds = 1;
  #aborted = false;

  /** Takes over one hold on `parent`. */
  constructor(parent: Lineage | undefined) {
    this.parent = parent;
    this.tracked = parent !== undefined && parent.tracked;
    this.signalled = parent !== undefined && parent.signalled;
  }

  /** One more hold, for a part or a copy of the item. */
  share(): this {
    this.#holds++;
    return this;
  }

  /** An end has taken the item, or it was filtered out. */
  finish(): void {
    this.release(DONE, undefined);
  }

  skip(error: unknown): void {
    this.release({ status: 'skipped', error }, undefined);
  }

  /** The item will not reach an end. A call's signal aborts, unless something else made from it is still inside. */
  lose(exit: Exit): void {
    this.release({ status: 'unfinished', error: exit.error }, exit);
  }

  /** `lose` that aborts nothing: the item is still in use, or `abort` has done what was due. */
  leave({ error }: Exit): void {
    this.release({ status: 'unfinished', error }, undefined);
  }

  /** Gives up one hold. A chain has a link for every call, and may be too long for recursion, so this is a loop. */
  release(result: ItemResult, exit: Exit | undefined): void {
    Lineage.#release(this, result, exit);
  }

  /** Aborts the calls that were made for the item. With `alone`, it spares those that also serve other items. */
  abort(reason: unknown, alone = false): void {
    Lineage.#abort(this, reason, alone);
  }

  static #release(newest: Lineage, result: ItemResult, exit: Exit | undefined): void {
    let worst = result;
    for (let link: Lineage | undefined = newest; link !== undefined; link = link.parent) {
      if (worst !== DONE && isWorse(worst, link.result)) link.result = worst;
      link.#holds--;
      if (link.#holds > 0) return;
      link.ended(exit);
      worst = link.result;
    }
  }

  static #abort(newest: Lineage, reason: unknown, alone: boolean): void {
    for (let link: Lineage | undefined = newest; link !== undefined; link = link.parent) {
      if (link.#aborted || (alone && link.#holds > 1)) return;
      link.#aborted = !alone;
      link.interrupt(reason, alone);
    }
  }

  protected interrupt(_reason: unknown, _alone: boolean): void {}

  protected ended(_exit: Exit | undefined): void {}
}

/** The lineage of what one call makes. Until it ends, the call's signal is the run's to abort. */
export class CallLineage extends Lineage {
  readonly #context: Context;

  constructor(parent: Lineage | undefined, context: Context) {
    super(parent);
    this.#context = context;
    this.signalled = true;
  }

  protected override interrupt(reason: unknown): void {
    Context.abort(this.#context, reason);
  }

  protected override ended(exit: Exit | undefined): void {
    if (exit === undefined) Context.endCall(this.#context);
    else this.interrupt(exit.reason);
  }
}

class JointLineage extends Lineage {
  readonly #parents: readonly Lineage[];

  constructor(parents: readonly Lineage[]) {
    super(undefined);
    this.#parents = parents;
    this.tracked = parents.some(({ tracked }) => tracked);
    this.signalled = parents.some(({ signalled }) => signalled);
  }

  protected override interrupt(reason: unknown, alone: boolean): void {
    for (const parent of this.#parents) parent.abort(reason, alone);
  }

  protected override ended(exit: Exit | undefined): void {
    for (const parent of this.#parents) parent.release(this.result, exit);
  }
}

/** The lineage of an item that was made from several. It takes over their holds. */
export function joined(lineages: readonly (Lineage | undefined)[]): Lineage | undefined {
  const parents = lineages.filter((lineage) => lineage !== undefined);
  return parents.length > 1 ? new JointLineage(parents) : parents[0];
}
