import { CallStage } from '../stages/call.js';
import { UNSTARTED } from '../stages/policy.js';
import type { Slot } from '../stages/slot.js';
import type { StageStats } from '../stats/stats.js';

/** The stage of `forEach` and `reduce`. It hands nothing on, and counts the calls that have returned. */
export class SinkStage extends CallStage {
  #emitted = 0;

  override stats(): StageStats {
    return { ...(super.stats() as StageStats), emitted: this.#emitted };
  }

  protected override returned(slot: Slot, result: unknown): void {
    if (typeof result !== 'symbol' || result !== UNSTARTED) this.#emitted++;
    super.returned(slot, result);
  }
}
