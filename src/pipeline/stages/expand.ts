// An addition waits outside the window until it starts, and holds the lineage of the input that it stems from.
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
  /** What each running slot's latest attempt has added. */
  readonly #proposed = new Map<Slot, unknown[]>();
  /** Additions that have no slot yet. With no `key` they get one only as they start. */
  readonly #additions = new ItemQueue();
  /** The slots of additions that wait for their key. */
  readonly #waiting = new Set<Slot>();

  override prepareContext(slot: Slot, context: Context): void {
    super.prepareContext(slot, context);
    const items: unknown[] = [];
    this.#proposed.set(slot, items);
    (context as Context & { add: unknown }).add = (item: unknown): void => {
      if (this.#proposed.get(slot) === items) items.push(item);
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
      this.buffer.size - this.#waiting.size < this.plan.window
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
      this.#waiting.add(slot);
      this.invoker.enqueue(slot);
    } else {
      this.start(slot);
    }
    return true;
  }

  protected override start(slot: Slot): void {
    this.#waiting.delete(slot);
    super.start(slot);
  }

  override callReturned(slot: Slot, result: unknown): void {
    const items = this.#proposed.get(slot) ?? [];
    this.#proposed.delete(slot);
    for (const item of items) this.#additions.push(item, slot.lineage?.parent?.share());
    if (this.exit !== undefined) this.#dropAdditions(this.exit);
    super.callReturned(slot, result);
  }

  override callFailed(slot: Slot): void {
    this.#proposed.delete(slot);
  }

  protected override abandon(exit: Exit): void {
    this.#waiting.clear();
    super.abandon(exit);
    this.#dropAdditions(exit);
  }

  #dropAdditions(exit: Exit): void {
    while (this.#additions.size > 0) this.dropFrom(this.#additions, exit);
  }
}
