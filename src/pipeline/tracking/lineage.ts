// How an item is followed through a run. An item has a trail only if it is tracked, or a call for it got a context.
// Invariants:
// - Whoever has an item has one hold on its trail. It passes that on with the item, or gives it up once.
// - A trail holds its parents. It ends with its last hold, and so after all that was made from it.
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

export class Trail {
  /** Whether it leads to a tracked item. */
  tracked: boolean;
  /** Whether it leads to a call's signal. */
  signalled: boolean;
  /** The worst that has become of any part. */
  result = DONE;
  readonly parent: Trail | undefined;
  #holds = 1;
  #aborted = false;

  /** Takes over one hold on `parent`. */
  constructor(parent: Trail | undefined) {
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

  release(result: ItemResult, exit: Exit | undefined): void {
    if (result !== DONE && isWorse(result, this.result)) this.result = result;
    if (--this.#holds > 0) return;
    this.ended(exit);
    this.parent?.release(this.result, exit);
  }

  /** Aborts the calls that were made for the item, or with `alone` those that serve no other. It keeps the hold. */
  abort(reason: unknown, alone = false): void {
    if (this.#aborted || (alone && this.#holds > 1)) return;
    this.#aborted = !alone;
    this.interrupt(reason, alone);
    this.parent?.abort(reason, alone);
  }

  protected interrupt(_reason: unknown, _alone: boolean): void {}

  protected ended(_exit: Exit | undefined): void {}
}

/** The trail of what one call makes. Until it ends, the call's signal is the run's to abort. */
export class CallTrail extends Trail {
  readonly #context: Context;

  constructor(parent: Trail | undefined, context: Context) {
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

class JointTrail extends Trail {
  readonly #parents: readonly Trail[];

  constructor(parents: readonly Trail[]) {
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

/** The trail of an item that was made from several. It takes over their holds. */
export function joined(trails: readonly (Trail | undefined)[]): Trail | undefined {
  const parents = trails.filter((trail) => trail !== undefined);
  return parents.length > 1 ? new JointTrail(parents) : parents[0];
}
