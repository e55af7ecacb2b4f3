import { CallStage } from '../stages/call.js';
import type { StageStats } from '../stats/stats.js';

/** The stage of `forEach` and `reduce`. It hands nothing on, and counts the calls that have returned. */
export class SinkStage extends CallStage {
  override stats(): StageStats {
    return { ...(super.stats() as StageStats), emitted: this.returns };
  }
}
