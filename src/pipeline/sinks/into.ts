import { type Failure, ignore, isStandardCancellation } from '../../core/failure.js';
import type { NameOptions } from '../../core/options.js';
import { ItemQueue } from '../engine/item-queue.js';
import type { Branch } from '../engine/branch.js';
import { type Place, type PlansWith, Stage } from '../engine/stage.js';
import type { Exit } from '../tracking/lineage.js';
import type { StageStats } from '../stats/stats.js';
import { collect } from './collect.js';
import { openTarget, type Target, type TargetEvents } from './targets.js';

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

/** What a target has said, for the stage to act on in its next step. */
class Answers implements TargetEvents {
  writes = 0;
  refusal: Failure | undefined;
  death: Failure | undefined;
  roomMade: () => void = ignore;

  written(): void {
    // Nothing that comes after a refusal counts.
    if (this.refusal === undefined) this.writes++;
    this.roomMade();
  }

  refused(error: unknown): void {
    this.refusal ??= { error };
    this.roomMade();
  }

  died(error: unknown): void {
    this.death ??= { error };
    this.roomMade();
  }
}

/** Waiting for the target is not work, or a stalled reader would keep a pause from being confirmed. */
class IntoStage extends Stage {
  readonly #target: Target;
  readonly #answers: Answers;
  /** The items that the target has been given, and has yet to answer for. */
  readonly #writes = new ItemQueue();
  #writing = false;
  /** Whether the last write threw, which says nothing of those before it. */
  #threw = false;
  #emitted = 0;

  constructor(place: Place, target: Target, answers: Answers) {
    super(place);
    this.#target = target;
    this.#answers = answers;
    answers.roomMade = () => {
      if (this.exit !== undefined) this.#answeredLate();
      else if (!this.#writing) this.wakeSoon();
    };
  }

  step(): void {
    const { input } = this;
    const writes = this.#writes;
    this.#hear();
    if (this.over) return;
    if (input.drained && writes.size === 0) return this.finish(input.failure);
    const { death } = this.#answers;
    // A closed channel still delivers the send that it had.
    if (death !== undefined && !(this.#target.revoke && writes.size > 0)) return this.run.fail(death.error);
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
    this.#hear();
    if (this.#writes.size === 0) return;
    if (this.#target.revoke !== undefined) {
      this.busy = 1;
      return this.#target.revoke(exit.reason);
    }
    // These count as the stream's, though it may never write them.
    while (this.#writes.size > 0) {
      this.#writes.lineage?.lose(exit);
      this.#shift();
    }
  }

  #write(): void {
    const { lineage } = this.input;
    const item = this.input.take();
    if (this.#writes.size === 0) this.meter.begin();
    this.#writes.push(item, lineage);
    this.#writing = true;
    try {
      this.#target.write(item);
    } catch (error) {
      this.#threw = this.#answers.refusal === undefined;
      this.#answers.refused(error);
    }
    this.#writing = false;
    this.schedule();
  }

  #hear(): void {
    const answers = this.#answers;
    const writes = this.#writes;
    for (; answers.writes > 0 && writes.size > 0; answers.writes--) {
      writes.lineage?.finish();
      this.#shift();
      this.#emitted++;
    }
    const { refusal } = answers;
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
    while (this.#threw && refused.size > 1) {
      refused.lineage?.lose(exit);
      refused.take();
    }
    while (refused.size > 0) this.dropFrom(refused, exit);
  }

  #shift(): unknown {
    if (this.#writes.size === 1) this.meter.end();
    return this.#writes.take();
  }

  #answeredLate(): void {
    if (this.busy === 0) return;
    this.run.enter(() => this.#hear());
    this.busy = this.#writes.size;
    this.wakeSoon();
  }
}

/** Runs a branch into `target`, and then lets go of that. */
export async function runInto(
  branch: Branch,
  plansWith: PlansWith,
  given: unknown,
  close: boolean,
): Promise<void> {
  const plans = plansWith((place) => new IntoStage(place, target, answers));
  const answers = new Answers();
  const target = openTarget(given, answers);
  const failure = await collect(branch, plans, 'into').then(ignore, (error: unknown) => ({ error }));
  answers.roomMade = ignore;
  await target.finish(failure ?? undefined, close, branch.run.limits(branch));
  if (failure) throw failure.error;
}
