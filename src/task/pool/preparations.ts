// The calls of a pool's `create` and `validate` that are in progress, and the `createTimeout` that limits each of them.
// "Preparation" means either kind of call, because both make a resource ready to be lent.
import type { Task } from '../../core/run/context.js';
import type { ErrorSink } from '../../core/run/error-sink.js';
import type { Job } from '../../core/run/job.js';
import { Deadline } from '../../core/schedule/deadline.js';
import { timedOut } from '../../core/wait/resource.js';

/**
 * Hears how one preparation went. Either `succeeded` is called, or `failed` and then `cleanUp`. The last two are
 * separate because a function that has timed out may go on running for a long time.
 */
export interface PreparationListener {
  /** The function has returned in time. */
  succeeded(value: unknown): void;
  /** The function has thrown, or has run out of time. */
  failed(error: unknown): void;
  /** The function that failed is no longer running. `late` holds its value, if it returned one after its timeout. */
  cleanUp(late: { value: unknown } | undefined): void;
}

export class Preparations {
  /** Every job that is still running, even if it has timed out, with its deadline if it has one. */
  readonly #running = new Map<Job, Deadline | undefined>();
  readonly #timeout: number;
  readonly #errors: ErrorSink;
  readonly #onChange: () => void;
  #isAborted = false;

  /** `onChange` is called after a listener has heard of a timeout, or of the end of its function. */
  constructor(timeout: number, errors: ErrorSink, onChange: () => void) {
    this.#timeout = timeout;
    this.#errors = errors;
    this.#onChange = onChange;
  }

  get size(): number {
    return this.#running.size;
  }

  /** Runs `task` as `job`. `operation` names the task in the message of its `TimeoutError`. */
  start(job: Job, operation: string, task: Task<unknown>, listener: PreparationListener): void {
    let hasTimedOut = false;
    const expire = (): void => {
      const error = timedOut(job.resource, operation, this.#timeout);
      hasTimedOut = true;
      listener.failed(error);
      job.abort(error);
      this.#onChange();
    };
    const returned = (value: unknown): void => {
      this.#remove(job);
      if (hasTimedOut) listener.cleanUp({ value });
      else listener.succeeded(value);
    };
    const threw = (error: unknown): void => {
      this.#remove(job);
      if (hasTimedOut) this.#errors.offerUndelivered(job, error);
      else listener.failed(error);
      listener.cleanUp(undefined);
    };
    this.#running.set(job, this.#startDeadline(job, expire));
    job.launch(task, { returned, threw }, this.#onChange);
  }

  /**
   * Aborts the running jobs of a pool that will start no more of them. Their listeners still hear how they end.
   * Only the first call has an effect.
   */
  abort(makeReason: () => unknown): void {
    if (this.#isAborted) return;
    this.#isAborted = true;
    for (const [job, deadline] of this.#running) {
      deadline?.cancel();
      job.abort(makeReason());
    }
  }

  /** The timer will run the function's abort listeners, so it is started in the same async context as the function. */
  #startDeadline(job: Job, expire: () => void): Deadline | undefined {
    if (this.#timeout === Infinity) return undefined;
    return job.caller.runInAsyncScope(() => new Deadline(this.#timeout, expire), undefined);
  }

  #remove(job: Job): void {
    this.#running.get(job)?.cancel();
    this.#running.delete(job);
  }
}
