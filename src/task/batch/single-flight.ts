// Invariants:
// - A key has a flight exactly while its task runs, or is about to. Its tasks never overlap.
// - A flight whose callers have all left is abandoned. Those who come then wait in it for the next run.
import { checkCallback, checkFunction, labelOf, nameIn, plural, show } from '../../core/arguments.js';
import { captureContext } from '../../core/platform/async-context.js';
import { rejected, soon } from '../../core/schedule/time-slice.js';
import type { Task } from '../../core/run/context.js';
import type { ErrorHandler, Failure } from '../../core/failure.js';
import { report } from '../../core/run/error-sink.js';
import { callTask, Job } from '../../core/run/job.js';
import { mayNest } from '../../core/run/stack-depth.js';
import { checkMayStart, type NameOptions, type WaitOptions } from '../../core/options.js';
import { type Resource, timedOut } from '../../core/wait/resource.js';
import { tag } from '../../core/tag.js';
import { WaitQueue } from '../../core/wait/wait-queue.js';
import { Waiter } from '../../core/wait/waiter.js';
import { followCallers } from './shared-call.js';

/** The options of a {@link SingleFlight}. */
export interface SingleFlightOptions extends NameOptions {
  /**
   * Receives the error of a task that fails after all its callers have given up.
   *
   * A task that merely rethrows the reason of its aborted signal is not reported.
   *
   * @defaultValue The error is ignored.
   */
  onError?: ((error: unknown) => void) | undefined;
}

/** A snapshot of a {@link SingleFlight}, as returned by {@link SingleFlight.stats}. */
export interface SingleFlightStats {
  /** The number of running tasks, including those whose callers have all given up. */
  running: number;
  /** The number of callers that are waiting for a result. */
  waiting: number;
}

class Flight<K> extends WaitQueue<Task<unknown>> implements Resource {
  job: Job | undefined;
  readonly key: K;
  readonly parent: Resource & { waiting: number };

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

  spareCapacity(): number {
    return 0;
  }

  describe(): string {
    return `key ${show(this.key)}: ${plural(this.size, 'caller')} waiting`;
  }
}

/**
 * Lets callers that ask for the same key at the same time share one run of a task.
 *
 * Nothing is cached. Once the task has finished, the next call for its key runs a new task. Keys are compared
 * as a `Map` compares them.
 *
 * A task serves many callers, so it sees the `AsyncLocalStorage` store in which the `SingleFlight` was
 * created, and never a caller's store. Create the `SingleFlight` outside any request.
 *
 * @example
 * ```ts
 * import { SingleFlight, sleep } from 'millrace';
 *
 * const flights = new SingleFlight<string, number>();
 * let loads = 0;
 * const load = () => flights.run('config', ({ signal }) => sleep(5, { signal }).then(() => ++loads));
 *
 * console.log(await Promise.all([load(), load()])); // → [ 1, 1 ]
 * console.log(await load()); // → 2
 * ```
 */
export class SingleFlight<K = unknown, V = unknown> {
  readonly #owner: Flight<K>['parent'];
  readonly #onError: ErrorHandler | undefined;
  readonly #creator = captureContext();
  readonly #flights = new Map<K, Flight<K>>();

  /** Creates a `SingleFlight` that has no running tasks. */
  constructor(options?: SingleFlightOptions) {
    this.#owner = { label: labelOf(nameIn(options), 'SingleFlight'), waiting: 0 };
    this.#onError = checkCallback('onError', options?.onError);
  }

  static {
    tag(this, 'SingleFlight');
  }

  /**
   * Returns the result of the task that is running for `key`, or runs `task` if there is none.
   *
   * All the callers get the same value or the same error. A response body can be read only once, so read it
   * inside the task.
   *
   * The task's signal does not follow any single caller. While the task runs, the signal aborts once every
   * caller has given up. After the task has returned, the signal aborts once the signals of all the callers
   * that got the result have aborted. That never happens if one of those callers passed no signal.
   *
   * With `timeout: 0`, the call is rejected if a task is already running for `key`. Otherwise `task` starts,
   * but it times out unless it finishes before the next timer fires.
   *
   * Cancel safety: an abort or a timeout rejects this call at once, and the other callers keep waiting. If
   * the last caller gives up, the task's result is discarded. A caller that arrives after that waits for the
   * aborted task to return, and then starts a new run. So the tasks of one key never overlap.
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
    if (flight.first === undefined) return void this.#flights.delete(flight.key);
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
    if (failure !== undefined && this.#onError !== undefined && !job.isCancellation(failure.error)) {
      this.#creator.runInAsyncScope(report, undefined, failure.error, this.#onError);
    }
  }
}
