// An addition waits outside the window until it starts, and holds the trail of the input that it stems from.
import type { Context } from '../../core/run/context.js';
import { MillraceError } from '../../core/errors.js';
import { ItemQueue } from '../engine/item-queue.js';
import type { Place } from '../engine/stage.js';
import type { Exit } from '../tracking/lineage.js';
import type { StageStats } from '../stats/stats.js';
import { CallStage } from './call.js';
import type { CallPlan, StageContext } from './options.js';
import { UNSTARTED } from './policy.js';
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

  constructor(place: Place, plan: CallPlan) {
    super(place, plan, false);
  }

  override equip(slot: Slot, context: Context): void {
    super.equip(slot, context);
    const items: unknown[] = [];
    this.#proposed.set(slot, items);
    (context as Context & { add: unknown }).add = (item: unknown): void => {
      if (this.#proposed.get(slot) === items) items.push(item);
      else throw new MillraceError(`add was called after its call in the stage "${this.name}" had ended`);
    };
  }

  override stats(): StageStats {
    const received = this.arrivals + this.#additions.size + Number(this.input.full);
    return { ...(super.stats() as StageStats), received };
  }

  protected override held(): number {
    return this.slots.size + this.#additions.size;
  }

  protected override hasSeat(): boolean {
    return super.hasSeat() && this.seated + this.offering.size < this.plan.window;
  }

  protected override hasRoom(): boolean {
    return (
      this.hasSeat() && this.#additions.size === 0 && this.slots.size - this.#waiting.size < this.plan.window
    );
  }

  protected override hasWork(): boolean {
    return this.#additions.size > 0;
  }

  protected override advance(): boolean {
    const keyed = this.plan.key !== undefined;
    if (this.#additions.size === 0 || (!keyed && this.input.full)) return super.advance();
    if (!(keyed || this.hasSeat()) || !this.run.mayWork()) return false;
    const slot = this.claim(this.#additions);
    if (keyed) {
      this.#waiting.add(slot);
      this.enqueue(slot);
    } else {
      this.start(slot);
    }
    return true;
  }

  protected override start(slot: Slot): void {
    this.#waiting.delete(slot);
    super.start(slot);
  }

  protected override returned(slot: Slot, result: unknown): void {
    const items = this.#proposed.get(slot) ?? [];
    this.#proposed.delete(slot);
    if (result !== UNSTARTED)
      for (const item of items) this.#additions.push(item, slot.trail?.parent?.share());
    if (this.exit !== undefined) this.#dropAdditions(this.exit);
    super.returned(slot, result);
  }

  protected override threw(slot: Slot, error: unknown): void {
    this.#proposed.delete(slot);
    super.threw(slot, error);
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
