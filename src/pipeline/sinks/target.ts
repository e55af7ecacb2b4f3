// The contract between the `into` stage and the thing that it writes to.
import type { Failure } from '../../core/failure.js';
import type { WaitOptions } from '../../core/options.js';

/** What a target reports, from any stack. Each write is answered at most once, in the order of the writes. */
export interface TargetEvents {
  written(): void;
  refused(error: unknown): void;
  /** The target will never say whether the writes that are still unanswered have succeeded. */
  unconfirmed(): void;
  roomMade(): void;
  /** The target has failed or closed by itself. */
  died(error: unknown): void;
}

export interface Target {
  hasRoom(pendingWrites: number): boolean;
  write(item: unknown, isTracked: boolean): void;
  /**
   * Called once if the input ends while writes are unanswered, for a target that may need a push to answer them.
   * `mayClose` says whether the target may be closed for that purpose.
   */
  flush?(mayClose: boolean): void;
  /** Cancels the write in progress, which is still answered. A target without this method cannot take a write back. */
  revoke?(reason: unknown): void;
  /** Lets go of the target after the run. If `close` is true, it also closes the target. */
  finish(failure: Failure | undefined, close: boolean, limits: WaitOptions): Promise<void> | void;
}
