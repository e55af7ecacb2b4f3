// Invariants:
// - A key has a flight exactly while its task runs, or is about to. Its tasks never overlap.
// - A flight whose callers have all left is abandoned. Those who come then wait in it for the next run.
import { checkCallback, checkFunction, labelOf, nameIn, plural, show } from '../core/arguments.js';
import { captureContext } from '../core/async-context.js';
import { rejected, soon } from '../core/breath.js';
import type { Task } from '../core/context.js';
import { type ErrorHandler, type Failure, report } from '../core/failure.js';
import { callTask, Job, mayNest } from '../core/job.js';
import { checkMayStart, type NameOptions, type WaitOptions } from '../core/options.js';
import type { Owner } from '../core/seam.js';
import { tag } from '../core/tag.js';
import { WaitQueue } from '../core/wait-queue.js';
import { timedOut, Waiter } from '../core/waiter.js';
import { ChurnMap } from '../limit/churn-map.js';
import { followCallers } from './shared-call.js';

/** Options of a `SingleFlight`. */
export interface SingleFlightOptions extends NameOptions {
  /** Gets the failure of a task whose callers have all left. Without it, that is dropped. */
  onError?: ((error: unknown) => void) | undefined;
}

/** A snapshot of a `SingleFlight`. */
export interface SingleFlightStats {
  /** Keys whose task is in progress, those whose callers gave up included. */
  running: number;
  /** Callers that wait for a result. */
  waiting: number;
}

class Flight<K> extends WaitQueue<Task<unknown>> implements Owner {
  job: Job | undefined;
  readonly key: K;
  readonly parent: Owner & { waiting: number };

  constructor(key: K, parent: Flight<K>['parent']) {
    super();
    this.key = key;
    this.parent = parent;
  }

  get label(): string {
    return this.parent.label;
  }

  override remove(waiter: Waiter<Task<unknown>>): void {
    super.remove(waiter);
    this.parent.waiting--;
  }

  withdrawn(_waiter: Waiter, reason: unknown): void {
    if (this.size === 0) this.job?.abort(reason);
  }

  slack(): number {
    return 0;
  }

  describe(): string {
    return `key ${show(this.key)}: ${plural(this.size, 'caller')} waiting`;
  }
}

/** Shares one running task among the callers of a key, as a `Map` compares keys. It keeps no result. */
export class SingleFlight<K = unknown, V = unknown> {
  readonly #owner: Flight<K>['parent'];
  readonly #onError: ErrorHandler | undefined;
  readonly #creator = captureContext();
  readonly #flights = new ChurnMap<K, Flight<K>>();

  constructor(options?: SingleFlightOptions) {
    this.#owner = { label: labelOf(nameIn(options), 'SingleFlight'), waiting: 0 };
    this.#onError = checkCallback('onError', options?.onError);
  }

  static {
    tag(this, 'SingleFlight');
  }

  /**
   * Gives the outcome of the task that is running for `key`, or else runs `task`.
   *
   * Cancel safety: the caller is rejected at once, and the others are not. When the last has left, the task's signal
   * aborts, and the next caller's task starts once that one has returned.
   */
  run(key: K, task: Task<V>, options?: WaitOptions): Promise<V> {
    try {
      checkFunction('task', task);
      checkMayStart(options);
    } catch (error) {
      return rejected(this.#owner, 'run', error);
    }
    const existing = this.#flights.get(key);
    if (existing && options?.timeout === 0) return rejected(existing, 'run', timedOut(existing, 'run', 0));
    const flight = existing ?? new Flight(key, this.#owner);
    this.#owner.waiting++;
    const result = new Waiter<Task<unknown>>(flight, 'run', task).join(flight).wait<V>(options);
    if (existing !== undefined) return result;
    this.#flights.set(key, flight);
    if (mayNest()) this.#start(flight);
    else this.#startSoon(flight);
    return result;
  }

  /** A snapshot of the tasks and their callers. */
  stats(): SingleFlightStats {
    return { running: this.#flights.size, waiting: this.#owner.waiting };
  }

  #startSoon(flight: Flight<K>): void {
    flight.job = undefined;
    soon(flight, 'run', () => this.#start(flight));
  }

  #start(flight: Flight<K>): void {
    if (flight.first === undefined) return this.#flights.delete(flight.key);
    const job = (flight.job = new Job(flight, undefined, 1, this.#creator));
    job.perform(callTask, flight.first.payload, {
      returned: (value) => this.#land(flight, job, value, undefined),
      threw: (error) => this.#land(flight, job, undefined, { error }),
    });
  }

  #land(flight: Flight<K>, job: Job, value: unknown, failure: Failure | undefined): void {
    const wanted = job.abortedWith === undefined;
    if (wanted) followCallers(job.context, [flight], (callers) => callers);
    job.end();
    if (!wanted && flight.size > 0) this.#startSoon(flight);
    else this.#flights.delete(flight.key);
    if (wanted) return failure === undefined ? flight.grantAll(value) : flight.failAll(() => failure.error);
    if (failure !== undefined && this.#onError !== undefined && !job.echoes(failure.error)) {
      this.#creator.runInAsyncScope(report, undefined, failure.error, this.#onError);
    }
  }
}
