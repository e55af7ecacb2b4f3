import { type CallPlan, CallStage } from './call-stage.js';
import { UNSTARTED } from './policy.js';
import type { Slot } from './slots.js';
import type { Place } from './stage.js';

/** The last stage of `forEach` and its kin. It hands nothing on, so a slow call never holds up the others. */
export class SinkStage extends CallStage {
  constructor(place: Place, plan: CallPlan) {
    super(place, { ...plan, ordered: false });
  }

  override returned(slot: Slot, result: unknown): void {
    if (result !== UNSTARTED) this.meter.emitted++;
    super.returned(slot, result);
  }
}
