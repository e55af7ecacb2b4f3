import type { Failure } from '../../core/failure.js';
import { End, type Line } from '../engine/branch.js';
import type { StagePlan } from '../engine/stage.js';

/** A short run ends without a look at the time slice. */
const MOST_AT_ONCE = 1024;

/** The end of every line but a `for await`. It has no row in the statistics. */
class Collector extends End {
  #items: unknown[] = [];

  step(): void {
    const { input } = this;
    if (input.full) {
      input.trail?.finish();
      this.#items.push(input.take());
    }
    if (input.ended) this.close(input.failure);
    // A wide window may hand on any number of finished items.
    else if (input.count < MOST_AT_ONCE || this.run.mayMove()) input.want(true);
  }

  settled(failure: Failure | undefined): void {
    const { waiters } = this.line;
    if (failure === undefined) waiters.grantAll(this.#items);
    // An error is traced to one caller, and that is the run's.
    else if (this.line.fork !== undefined) waiters.first?.cancel(failure.error);
    else waiters.first?.fail(failure.error);
    // The pipeline keeps its latest run, for `stats`.
    this.#items = [];
  }

  override stats(): undefined {}
}

const COLLECTOR: StagePlan = { name: 'end', concurrency: 1, build: (place) => new Collector(place) };

/** Runs a line to its end, and gives the items that its last stage hands on. */
export function collect(line: Line, plans: readonly StagePlan[], operation: string): Promise<unknown[]> {
  const result = line.waiters.park<unknown[]>(line.run, operation, undefined);
  line.attach([...plans, COLLECTOR]);
  line.run.enterAndWork();
  return result;
}
