// The stage of `expand`, whose function can add further inputs. An addition does not count towards `window` until it
// starts, or a full stage could never finish the calls that add to it. An addition shares the lineage of the input that
// it came from, so a tracked input is done only when all that was added for it is done.
import type { Context } from '../../core/run/context.js';
import { MillraceError } from '../../core/errors.js';
import { ItemQueue } from '../engine/item-queue.js';
import type { Exit } from '../tracking/lineage.js';
import type { StageStats } from '../stats/stats.js';
import { CallStage } from './call-stage.js';
import type { StageContext } from './options.js';
import type { Slot } from './slot.js';

/** The second argument of the function that you give to {@link Pipeline.expand}. */
export interface ExpandContext<T> extends StageContext {
  /**
   * Gives the stage another input. The input is queued when this attempt succeeds, and is discarded if the
   * attempt fails.
   *
   * @throws {@link MillraceError} if the call that received this `add` has already ended.
   */
  readonly add: (item: T) => void;
}

export class ExpandStage extends CallStage {
  /** What the latest attempt of each running slot has added. These become additions only if that attempt succeeds. */
  readonly #addedByAttempt = new Map<Slot, unknown[]>();
  /** The additions that have no slot yet. In a stage with no `key`, an addition gets its slot only as it starts. */
  readonly #additions = new ItemQueue();
  /** The slots of the additions that are waiting for their key. */
  readonly #waitingForKey = new Set<Slot>();

  override prepareContext(slot: Slot, context: Context): void {
    super.prepareContext(slot, context);
    const items: unknown[] = [];
    this.#addedByAttempt.set(slot, items);
    (context as Context & { add: unknown }).add = (item: unknown): void => {
      if (this.#addedByAttempt.get(slot) === items) items.push(item);
      else throw new MillraceError(`add was called after its call in the stage "${this.name}" had ended`);
    };
  }

  override stats(): StageStats {
    const received = this.buffer.added + this.#additions.size + Number(this.input.full);
    return { ...(super.stats() as StageStats), received };
  }

  protected override held(): number {
    return this.buffer.size + this.#additions.size;
  }

  protected override hasPermit(): boolean {
    return super.hasPermit() && this.invoker.permitsInUse + this.buffer.finishedCount < this.plan.window;
  }

  protected override hasRoom(): boolean {
    return (
      this.hasPermit() &&
      this.#additions.size === 0 &&
      this.buffer.size - this.#waitingForKey.size < this.plan.window
    );
  }

  protected override hasOwnWork(): boolean {
    return this.#additions.size > 0;
  }

  protected override advance(): boolean {
    const keyed = this.plan.key !== undefined;
    if (this.#additions.size === 0 || (!keyed && this.input.full)) return super.advance();
    if (!(keyed || this.hasPermit()) || !this.run.mayWork()) return false;
    const slot = this.slotFor(this.#additions);
    if (keyed) {
      this.#waitingForKey.add(slot);
      this.invoker.enqueue(slot);
    } else {
      this.start(slot);
    }
    return true;
  }

  protected override start(slot: Slot): void {
    this.#waitingForKey.delete(slot);
    super.start(slot);
  }

  override callReturned(slot: Slot, result: unknown): void {
    const items = this.#addedByAttempt.get(slot) ?? [];
    this.#addedByAttempt.delete(slot);
    for (const item of items) this.#additions.push(item, slot.lineage?.parent?.share());
    if (this.exit !== undefined) this.#dropAdditions(this.exit);
    super.callReturned(slot, result);
  }

  override callFailed(slot: Slot): void {
    this.#addedByAttempt.delete(slot);
  }

  protected override abandon(exit: Exit): void {
    this.#waitingForKey.clear();
    super.abandon(exit);
    this.#dropAdditions(exit);
  }

  #dropAdditions(exit: Exit): void {
    while (this.#additions.size > 0) this.dropFrom(this.#additions, exit);
  }
}
