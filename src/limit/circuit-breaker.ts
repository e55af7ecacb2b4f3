import {
  checkCallback,
  checkDuration,
  checkFunction,
  labelOf,
  nameIn,
  orDefault,
} from '../core/arguments.js';
import { rejected } from '../core/breath.js';
import type { Task } from '../core/context.js';
import { reasonOf } from '../core/failure.js';
import { callTask, Job } from '../core/job.js';
import { checkMayStart, type NameOptions, type WaitOptions } from '../core/options.js';
import type { Owner } from '../core/seam.js';
import { Starter } from '../core/starter.js';
import { notOurs, tag } from '../core/tag.js';
import { Waiter } from '../core/waiter.js';
import { Circuit, type CircuitState, type Trial } from './circuit.js';
import { type RatioThreshold, readThreshold } from './tally.js';

/** Options of a `CircuitBreaker`. */
export interface CircuitBreakerOptions extends NameOptions {
  /** What opens it: a number of failures in a row, 5 by default, or a share of the recent calls. */
  threshold?: number | RatioThreshold | undefined;
  /** Milliseconds for which it stays open before one call may probe, 30,000 by default. */
  cooldown?: number | undefined;
  /**
   * Whether an error counts against the service. By default every one does. One that does not counts as a success.
   * It is awaited. It is not asked about the call's own timeout, which is a failure, or about a caller's abort, which is neither.
   */
  isFailure?: ((error: unknown) => boolean | PromiseLike<boolean>) | undefined;
  /** Gets each new state. */
  onChange?: ((state: CircuitState) => unknown) | undefined;
  /** Gets what `isFailure` and `onChange` throw. Without it, that becomes an unhandled rejection. */
  onError?: ((error: unknown) => void) | undefined;
}

/** Checks a `breaker` option, and gives the state behind it. */
export let circuitOf: (breaker: CircuitBreaker | undefined, name: string) => Circuit | undefined;

/** Stops calling a service that keeps failing, and tries it again with one call after a while. */
export class CircuitBreaker {
  readonly #circuit: Circuit;
  readonly #owner: Owner;
  readonly #starter = new Starter();

  constructor(options?: CircuitBreakerOptions) {
    const circuit = (this.#circuit = new Circuit({
      label: labelOf(nameIn(options), 'CircuitBreaker'),
      newTally: readThreshold(orDefault(options?.threshold, 5)),
      cooldown: checkDuration('cooldown', orDefault(options?.cooldown, 30_000)),
      isFailure: checkCallback('isFailure', options?.isFailure),
      onChange: checkCallback('onChange', options?.onChange),
      onError: checkCallback('onError', options?.onError),
    }));
    this.#owner = {
      label: circuit.label,
      describe: () => circuit.describe(),
      // At once, since a call that hangs may never return.
      withdrawn: (waiter, reason) => (waiter.payload as Trial).abandoned(reason),
    };
  }

  static {
    tag(this, 'CircuitBreaker');
    circuitOf = (breaker: CircuitBreaker | undefined, name: string): Circuit | undefined => {
      if (breaker === undefined) return undefined;
      if (!(breaker instanceof CircuitBreaker))
        throw notOurs(name, 'a CircuitBreaker', breaker, 'CircuitBreaker');
      return breaker.#circuit;
    };
  }

  /** It is `'half-open'` from the end of the cooldown until a probe has succeeded or failed. */
  get state(): CircuitState {
    return this.#circuit.state;
  }

  /**
   * Runs `task` and counts how it ends. While the breaker is open, or another call probes, it rejects at once with
   * `CircuitOpenError`.
   *
   * Cancel safety: the caller is rejected at once, and the task has its signal aborted. A timeout counts as a failure.
   * After an abort nothing is counted, and the next call may probe once this one's task has returned.
   */
  run<T>(task: Task<T>, options?: WaitOptions): Promise<T> {
    const owner = this.#owner;
    try {
      checkFunction('task', task);
      checkMayStart(options);
      this.#circuit.check();
      // That may have called `onChange`.
      if (options?.signal?.aborted) throw reasonOf(options.signal);
    } catch (error) {
      return rejected(owner, 'run', error);
    }
    const trial = this.#circuit.admit();
    const job = new Job(owner, options?.signal);
    const waiter = new Waiter(owner, 'run', trial, job);
    const result = waiter.wait<T>(options);
    const start = (): void => {
      if (!waiter.pending) return trial.end();
      job.perform(callTask, task, {
        returned: (value) => {
          waiter.grant(value);
          job.end();
          trial.succeeded();
          trial.end();
        },
        threw: (error) => {
          const judging = trial.threw(error, () => {
            waiter.fail(error);
            job.end();
          });
          if (judging === undefined) trial.end();
          else void judging.then(() => trial.end());
        },
      });
    };
    if (this.#starter.mayStartNow) start();
    else this.#starter.soon(owner, 'run', start);
    return result;
  }
}
