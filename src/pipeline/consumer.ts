import { rejected, resolved } from '../core/breath.js';
import type { Failure } from '../core/failure.js';
import { ENDED } from '../core/iteration.js';
import { Meter } from './meter.js';
import type { End, Run } from './run.js';
import { END, NONE } from './stage.js';
import type { StageStats } from './stats.js';

/** The `for await` end of a run. The loop's body is metered as a stage of its own. */
class Consumer implements End {
  readonly #run: Run;
  readonly #meter = new Meter();
  #attached = false;
  #finished = false;
  #returned = false;
  #left = false;
  /** A failure that no `next` was waiting for. */
  #untold: Failure | undefined;

  constructor(run: Run) {
    this.#run = run;
  }

  next(): Promise<IteratorResult<unknown, undefined>> {
    const run = this.#run;
    this.#attach();
    this.#endBody();
    if (!run.stopped && run.waiters.size === 0) {
      const item = run.enter(this.#takeAndRefill);
      if (item !== NONE) return resolved(run, 'next', { value: item, done: false });
    }
    if (!this.#finished) return run.waiters.park(run, 'next', undefined);
    const failure = this.#untold;
    this.#untold = undefined;
    return failure ? rejected(run, 'next', failure.error) : resolved(run, 'next', ENDED);
  }

  return(): Promise<IteratorResult<unknown, undefined>> {
    const run = this.#run;
    this.#attach();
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
    const result = run.waiters.park<IteratorResult<unknown, undefined>>(run, 'return', undefined);
    run.enter(() => run.complete(undefined));
    return result;
  }

  wake(): void {
    const { waiters, last } = this.#run;
    while (waiters.size > 0) {
      const item = this.#take();
      if (item === NONE) break;
      waiters.first?.grant({ value: item, done: false });
    }
    last.refill();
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

  stats(time: number): StageStats {
    return this.#meter.read('consumer', 1, this.#meter.running, time);
  }

  #attach(): void {
    if (this.#attached) return;
    this.#attached = true;
    this.#run.attach(this);
  }

  readonly #takeAndRefill = (): unknown => {
    const item = this.#take();
    this.#run.last.refill();
    return item;
  };

  #take(): unknown {
    const { last } = this.#run;
    const item = last.take();
    if (item === END) this.#run.complete(last.ending);
    if (item === END || item === NONE) return NONE;
    this.#endBody();
    this.#meter.received++;
    this.#meter.begin();
    return item;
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
