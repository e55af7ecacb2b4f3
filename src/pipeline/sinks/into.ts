// The last stage of `pipeline.into`. It writes each item to a target, and keeps the item until the target answers.
import { MillraceError } from '../../core/errors.js';
import { type Failure, ignore, isStandardCancellation } from '../../core/failure.js';
import type { NameOptions } from '../../core/options.js';
import { ItemQueue } from '../engine/item-queue.js';
import type { Branch } from '../engine/branch.js';
import { type Place, type PlansWith, Stage } from '../engine/stage.js';
import type { Exit } from '../tracking/lineage.js';
import type { StageStats } from '../stats/stats.js';
import { collect } from './collect.js';
import type { Target, TargetEvents } from './target.js';
import { openTarget } from './targets.js';

/** Options for {@link Pipeline.into}. */
export interface IntoOptions extends NameOptions {
  /**
   * Whether to close the target when the run is over.
   *
   * Pass `false` if something else will write to the target. For example, a failed run destroys a server's
   * response, so pass `false` if your handler should answer with an error status instead.
   *
   * @defaultValue `true`
   */
  close?: boolean | undefined;
}

/** A target may answer from any stack, even from inside a write. Its answers wait here for the stage's next step. */
class Answers implements TargetEvents {
  writes = 0;
  refusal: Failure | undefined;
  death: Failure | undefined;
  isUnconfirmed = false;
  roomMade: () => void = ignore;

  written(): void {
    // Answers are matched to items by their order, so a success after a refusal would be credited to the refused item.
    if (this.refusal === undefined) this.writes++;
    this.roomMade();
  }

  refused(error: unknown): void {
    this.refusal ??= { error };
    this.roomMade();
  }

  unconfirmed(): void {
    this.isUnconfirmed = true;
    this.roomMade();
  }

  died(error: unknown): void {
    this.death ??= { error };
    this.roomMade();
  }
}

/**
 * A pause is confirmed once no stage is working. A target can stall for as long as its reader likes, so this stage
 * does not count waiting for the target as work.
 */
class IntoStage extends Stage {
  readonly #target: Target;
  readonly #answers: Answers;
  /** The items that were written to the target, and whose writes it has not answered yet. */
  readonly #writes = new ItemQueue();
  readonly #closesTarget: boolean;
  #hasFlushed = false;
  #isWriting = false;
  /** Whether the last write threw. In that case only the last item was refused, and the earlier writes may succeed. */
  #lastWriteThrew = false;
  #emitted = 0;

  constructor(place: Place, target: Target, answers: Answers, closesTarget: boolean) {
    super(place);
    this.#closesTarget = closesTarget;
    this.#target = target;
    this.#answers = answers;
    answers.roomMade = () => {
      if (this.exit !== undefined) this.#onLateAnswer();
      else if (!this.#isWriting) this.wakeSoon();
    };
  }

  step(): void {
    const { input } = this;
    const writes = this.#writes;
    this.#applyAnswers();
    if (this.over) return;
    if (input.drained && writes.size === 0) return this.endOutput(input.failure);
    const { death } = this.#answers;
    // A channel that is closed still delivers a send that was already waiting, so we wait for that answer first.
    if (death !== undefined && !(this.#target.revoke && writes.size > 0)) return this.run.fail(death.error);
    if (input.drained && !this.#hasFlushed) {
      this.#hasFlushed = true;
      this.#target.flush?.(this.#closesTarget && input.failure === undefined);
    }
    if (input.full && this.#target.hasRoom(writes.size) && this.run.mayWork()) return this.#write();
    input.want(this.#target.hasRoom(writes.size));
  }

  override stats(): StageStats {
    return { ...(super.stats() as StageStats), emitted: this.#emitted };
  }

  protected override held(): number {
    return this.#writes.size;
  }

  protected override abandon(exit: Exit): void {
    this.#applyAnswers();
    if (this.#writes.size === 0) return;
    if (this.#target.revoke !== undefined) {
      this.busy = 1;
      return this.#target.revoke(exit.reason);
    }
    // The stream has these items and may still write them. So they do not go to `onDrop`, but they are not done either.
    while (this.#writes.size > 0) {
      this.#writes.lineage?.abortUnfinished(exit);
      this.#shift();
    }
  }

  #write(): void {
    const { lineage } = this.input;
    const item = this.input.take();
    if (this.#writes.size === 0) this.meter.begin();
    this.#writes.push(item, lineage);
    this.#isWriting = true;
    try {
      this.#target.write(item, lineage !== undefined);
    } catch (error) {
      this.#lastWriteThrew = this.#answers.refusal === undefined;
      this.#answers.refused(error);
    }
    this.#isWriting = false;
    this.schedule();
  }

  #applyAnswers(): void {
    const answers = this.#answers;
    const writes = this.#writes;
    for (; answers.writes > 0 && writes.size > 0; answers.writes--) {
      writes.lineage?.markDone();
      this.#shift();
      this.#emitted++;
    }
    const { refusal } = answers;
    if (refusal === undefined && answers.isUnconfirmed && writes.size > 0) {
      this.#leaveUnconfirmed();
    }
    if (refusal === undefined || writes.size === 0) return;
    const refused = new ItemQueue();
    while (writes.size > 0) {
      const { lineage } = writes;
      refused.push(this.#shift(), lineage);
    }
    if (this.exit === undefined || !isStandardCancellation(refusal.error, this.exit.reason)) {
      this.meter.failed++;
      this.run.fail(refusal.error);
    }
    const exit = this.exit as Exit;
    while (this.#lastWriteThrew && refused.size > 1) {
      refused.lineage?.abortUnfinished(exit);
      refused.take();
    }
    while (refused.size > 0) this.dropFrom(refused, exit);
  }

  /** The run goes on, but a write that nobody has confirmed may yet fail, so its tracked item must not be acknowledged. */
  #leaveUnconfirmed(): void {
    const error = new MillraceError('the target of into did not confirm the write');
    while (this.#writes.size > 0) {
      this.#writes.lineage?.markUnfinished({ reason: error, error });
      this.#shift();
      this.#emitted++;
    }
  }

  #shift(): unknown {
    if (this.#writes.size === 1) this.meter.end();
    return this.#writes.take();
  }

  /** Handles the answer to a write that was revoked when the run stopped. The stage stays busy until then. */
  #onLateAnswer(): void {
    if (this.busy === 0) return;
    this.run.enter(() => this.#applyAnswers());
    this.busy = this.#writes.size;
    this.wakeSoon();
  }
}

/** Runs the pipeline into the target `given`, and then lets go of the target. */
export async function runInto(
  branch: Branch,
  plansWith: PlansWith,
  given: unknown,
  close: boolean,
): Promise<void> {
  const plans = plansWith((place) => new IntoStage(place, target, answers, close));
  const answers = new Answers();
  const target = openTarget(given, answers);
  const failure = await collect(branch, plans, 'into').then(ignore, (error: unknown) => ({ error }));
  answers.roomMade = ignore;
  await target.finish(failure ?? undefined, close, branch.run.remainingWaitOptions(branch));
  if (failure) throw failure.error;
}
