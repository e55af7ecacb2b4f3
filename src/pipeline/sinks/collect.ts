import type { Failure } from '../../core/failure.js';
import { End, type Branch } from '../engine/branch.js';
import type { PortReceiver } from '../engine/port.js';
import type { Place, StagePlan } from '../engine/stage.js';
import type { Lineage } from '../tracking/lineage.js';

/** The first items are collected without a check of the time slice, so that a short run can end at once. */
const MOST_AT_ONCE = 1024;

/** The end of every branch that is not read by `for await`. It has no row in the statistics. */
class CollectEnd extends End implements PortReceiver {
  #items: unknown[] = [];

  constructor(place: Place) {
    super(place);
    this.input.receiver = this;
  }

  receive(item: unknown, lineage: Lineage | undefined): void {
    lineage?.markDone();
    this.#items.push(item);
  }

  step(): void {
    const { input } = this;
    if (input.full) input.unload(this);
    if (input.ended) this.close(input.failure);
    // A stage with a large window may pass on any number of finished items at once, so a long run has to yield.
    else if (input.count < MOST_AT_ONCE || this.run.mayMove()) input.want(true);
  }

  settled(failure: Failure | undefined): void {
    const { waiters } = this.branch;
    if (failure === undefined) waiters.grantAll(this.#items);
    // `fail` adds the caller's stack to the error. Only the caller of the whole run should be added, so a branch uses
    // `cancel`.
    else if (this.branch.fork !== undefined) waiters.first?.cancel(failure.error);
    else waiters.first?.fail(failure.error);
    // The pipeline keeps its latest run for `stats`, and that must not keep the items alive.
    this.#items = [];
  }

  override stats(): undefined {}
}

const COLLECT: StagePlan = { name: 'end', concurrency: 1, build: (place) => new CollectEnd(place) };

/** Runs a branch to its end, and gives the items that its last stage hands on. */
export function collect(branch: Branch, plans: readonly StagePlan[], operation: string): Promise<unknown[]> {
  const result = branch.waiters.park<unknown[]>(branch.run, operation, undefined);
  branch.attach([...plans, COLLECT]);
  branch.run.enterAndWork();
  return result;
}
