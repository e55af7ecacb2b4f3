// The stages that make at most one output from each input: `map`, `filter`, `tap`, `forEach` and `reduce`.
import type { Receiver } from '../engine/port.js';
import type { Place } from '../engine/stage.js';
import type { StageStats } from '../stats/stats.js';
import type { Lineage } from '../tracking/lineage.js';
import { CallStage } from './call-stage.js';
import type { CallPlan } from './options.js';

/**
 * An item that is handed from receiver to receiver goes one level deeper into the stack with each stage. So one stage
 * in this many is not a receiver, and takes its items in a step of its own.
 */
const MAX_HAND_OFFS = 16;

export class MapStage extends CallStage implements Receiver {
  readonly #isEnd: boolean;

  /** `isEnd` is true for `forEach` and `reduce`, which pass nothing on. */
  constructor(place: Place, plan: CallPlan, isEnd = false) {
    super(place, plan);
    this.#isEnd = isEnd;
    // An item that may have to wait for its key, or for the end of a pause, cannot start as it arrives.
    const startsAtOnce = plan.key === undefined && this.run.pause === undefined;
    if (startsAtOnce && this.index % MAX_HAND_OFFS !== 0) this.input.receiver = this;
  }

  receive(item: unknown, lineage: Lineage | undefined): void {
    const slot = this.buffer.add(item, lineage);
    this.invoker.start(slot);
    if (slot.hasOutput && this.passOutputOn(false) && this.blocked()) this.schedule();
    if (!this.hasRoom()) this.input.want(false);
  }

  override stats(): StageStats {
    const stats = super.stats() as StageStats;
    return this.#isEnd ? { ...stats, emitted: this.returnedCount } : stats;
  }
}
