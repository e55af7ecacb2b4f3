import { rejected, resolved, soon } from '../core/breath.js';
import type { Failure } from '../core/failure.js';
import { ENDED } from '../core/iteration.js';
import { Meter } from './meter.js';
import type { End, Run } from './run.js';
import type { StageStats } from './stats.js';

type Step = IteratorResult<unknown, undefined>;

/** The `for await` end of a run. The loop's body is metered as a stage of its own. */
class Consumer implements End {
  readonly #run: Run;
  readonly #meter: Meter;
  #detached = true;
  #finished = false;
  #returned = false;
  #left = false;
  /** A failure that no `next` was waiting for. */
  #untold: Failure | undefined;

  constructor(run: Run) {
    this.#run = run;
    this.#meter = new Meter(run.stopwatch, () => false);
  }

  next(): Promise<Step> {
    const run = this.#run;
    if (this.#detached) this.#attach();
    this.#endBody();
    if (run.depth > 0) {
      this.#wakeSoon();
    } else if (!run.stopped && run.waiters.size === 0) {
      const result = run.enter(this.#takeAndRefill);
      if (result !== undefined) return resolved(run, 'next', result);
    }
    if (!this.#finished) return run.waiters.park(run, 'next', undefined);
    const failure = this.#untold;
    this.#untold = undefined;
    return failure ? rejected(run, 'next', failure.error) : resolved(run, 'next', ENDED);
  }

  return(): Promise<Step> {
    const run = this.#run;
    if (this.#detached) this.#attach();
    this.#endBody();
    // Only the first time, or it would release an earlier `return` that still waits for the run.
    if (!this.#returned) {
      this.#returned = true;
      // A run that failed ahead of a consumer that then leaves has not failed that consumer.
      this.#left = run.stopped;
      run.waiters.grantAll(ENDED);
    }
    if (this.#untold !== undefined) run.suppress(this.#untold.error);
    this.#untold = undefined;
    if (this.#finished) return this.next();
    const result = run.waiters.park<Step>(run, 'return', undefined);
    run.enter(() => run.complete(undefined));
    return result;
  }

  wake(): void {
    const { waiters, last } = this.#run;
    this.#run.depth++;
    while (waiters.size > 0) {
      const result = this.#take();
      if (result === undefined) break;
      waiters.first?.grant(result);
    }
    last.refill();
    this.#run.depth--;
  }

  finished(failure: Failure | undefined): void {
    const { waiters } = this.#run;
    this.#finished = true;
    this.#endBody();
    if (failure !== undefined) {
      if (this.#left) this.#run.suppress(failure.error);
      else if (waiters.first === undefined) this.#untold = failure;
      else waiters.first.fail(failure.error);
    }
    waiters.grantAll(ENDED);
  }

  stats(): StageStats {
    return this.#meter.snapshot('consumer', 1, this.#meter.running);
  }

  #attach(): void {
    this.#detached = false;
    this.#run.attach(this);
  }

  /** For a `next` from inside a stage, which cannot take another step in the middle of one. */
  #wakeSoon(): void {
    soon(this.#run, 'next', () => this.#run.enter(() => this.wake()));
  }

  readonly #takeAndRefill = (): Step | undefined => {
    const run = this.#run;
    run.depth++;
    const result = this.#take();
    run.last.refill();
    run.depth--;
    return result;
  };

  #take(): Step | undefined {
    const { last } = this.#run;
    if (!last.poll()) {
      if (last.finished) this.#run.complete(last.ending);
      return undefined;
    }
    this.#endBody();
    this.#meter.received++;
    this.#meter.begin();
    return { value: last.take(), done: false };
  }

  #endBody(): void {
    if (this.#meter.running === 0) return;
    this.#meter.end();
    this.#meter.emitted++;
  }
}

export function iterate<T>(run: Run): AsyncIterableIterator<T> {
  const consumer = new Consumer(run);
  return {
    next: () => consumer.next() as Promise<IteratorResult<T>>,
    return: () => consumer.return() as Promise<IteratorResult<T>>,
    [Symbol.asyncIterator]() {
      return this;
    },
  };
}
