// `SingleFlight`, which keeps a `Flight` for each key that is in use.
//
// Invariants:
// - A key has a flight exactly while its task is running or is about to start. So the tasks of one key never overlap.
//   Only `forget` takes a flight from its key sooner. That flight goes on for the callers that it has, and gets no more.
// - A run is abandoned when its callers have all left or its `runTimeout` has passed. Callers that arrive after that
//   wait in the same flight, and get a new run once the abandoned task has returned.
import { checkFunction, labelOf, nameIn, plural, show } from '../../core/arguments.js';
import { warnIfDiagnosing, warnOfMistakes } from '../../core/mistakes.js';
import { checkMayStart, type NameOptions, type WaitOptions } from '../../core/options.js';
import type { Task } from '../../core/run/context.js';
import { rejected, soon } from '../../core/schedule/time-slice.js';
import { tag } from '../../core/tag.js';
import { type Resource, timedOut } from '../../core/wait/resource.js';
import { WaitQueue } from '../../core/wait/wait-queue.js';
import { Waiter } from '../../core/wait/waiter.js';
import { readSharedRunSettings, SharedRun, type SharedRunSettings, type SharedWork } from './shared-run.js';

/** The options of a {@link SingleFlight}. */
export interface SingleFlightOptions extends NameOptions {
  /**
   * The time limit for each run of a task, in milliseconds from its start. When the limit passes, all the task's
   * callers are rejected with a {@link TimeoutError}, and the task's signal aborts.
   *
   * A caller's own `timeout` cannot end a hung task while new callers keep joining it, but this limit does. Later
   * callers wait for the aborted task to return, and then share a new run.
   *
   * @defaultValue No limit.
   */
  runTimeout?: number | undefined;
  /**
   * Receives the error of a task that fails after all its callers have given up or timed out.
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

/** The resource that stands for a whole `SingleFlight`. */
interface AllFlights extends Resource {
  /** The number of callers of all the keys together. */
  waiting: number;
}

/** The callers of one key. Each waiter's payload is the task that its caller passed. */
class Flight<K> extends WaitQueue<Task<unknown>> implements Resource {
  /** The run that holds the key. It is `undefined` between an abandoned run and the next. */
  run: SharedRun<Flight<K>> | undefined;
  readonly key: K;
  readonly parent: AllFlights;

  constructor(key: K, parent: AllFlights) {
    super();
    this.key = key;
    this.parent = parent;
  }

  get label(): string {
    return this.parent.label;
  }

  /** A flight is the only `CallerGroup` of its runs. */
  get callers(): this {
    return this;
  }

  override push(waiter: Waiter<Task<unknown>>): void {
    super.push(waiter);
    this.parent.waiting++;
    this.run?.callerJoined();
  }

  override remove(waiter: Waiter<Task<unknown>>): void {
    super.remove(waiter);
    this.parent.waiting--;
  }

  withdrawn(_waiter: Waiter, reason: unknown): void {
    this.run?.callerLeft(reason);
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
  readonly #resource: AllFlights;
  readonly #settings: SharedRunSettings;
  readonly #flights = new Map<K, Flight<K>>();
  /** The number of flights that have not ended, including those that `forget` has removed from the map. */
  #flightCount = 0;

  /** Creates a `SingleFlight` that has no running tasks. */
  constructor(options?: SingleFlightOptions) {
    warnOfMistakes('new SingleFlight', options, 'runTimeout onError name');
    this.#resource = { label: labelOf(nameIn(options), 'SingleFlight'), waiting: 0 };
    this.#settings = readSharedRunSettings(options);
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
   * caller has given up, or when the constructor's `runTimeout` passes. After the task has returned, the signal
   * aborts once the signals of all the callers that got the result have aborted. That never happens if one of
   * those callers passed no signal.
   *
   * With `timeout: 0`, the call is rejected if a task is already running for `key`. Otherwise `task` starts,
   * but it times out unless it finishes before the next timer fires.
   *
   * Cancel safety: an abort or a timeout rejects this call at once, and the other callers keep waiting. If
   * the last caller gives up, the task's result is discarded. A caller that arrives after that waits for the
   * aborted task to return, and then starts a new run. So the tasks of one key never overlap, unless you call
   * {@link SingleFlight.forget}.
   */
  run(key: K, task: Task<V>, options?: WaitOptions): Promise<V> {
    warnIfDiagnosing('SingleFlight.run', options, 'signal timeout');
    try {
      checkFunction('task', task);
      checkMayStart(options);
    } catch (error) {
      return rejected(this.#resource, 'run', error);
    }
    const existing = this.#flights.get(key);
    if (existing && options?.timeout === 0) return rejected(existing, 'run', timedOut(existing, 'run', 0));
    const flight = existing ?? new Flight(key, this.#resource);
    const result = new Waiter<Task<unknown>>(flight, 'run', task).join(flight).wait<V>(options);
    if (existing === undefined) {
      this.#flights.set(key, flight);
      this.#flightCount++;
      this.#start(flight);
    }
    return result;
  }

  /**
   * Keeps later callers from joining the task that is running for `key`.
   *
   * Call it after a write, so that the next read does not get a result from before the write. The running task is
   * not aborted, and its callers still get its result. The next call starts a new task at once, so the two tasks may
   * overlap and finish in either order.
   *
   * @example
   * ```ts
   * import { SingleFlight } from 'millrace';
   *
   * const flights = new SingleFlight<string, string>();
   * let theme = 'light';
   * const read = () => flights.run('theme', async () => theme);
   *
   * const before = read();
   * theme = 'dark';
   * flights.forget('theme');
   * console.log(await Promise.all([before, read()])); // → [ 'light', 'dark' ]
   * ```
   */
  forget(key: K): void {
    this.#flights.delete(key);
  }

  /** A snapshot of the tasks and their callers. */
  stats(): SingleFlightStats {
    return { running: this.#flightCount, waiting: this.#resource.waiting };
  }

  /** Starts a run for the callers in `flight`, or frees its key if they have all left. */
  #start(flight: Flight<K>): void {
    if (flight.size === 0) return this.#end(flight);
    flight.run = new SharedRun(flight, this.#settings, this.#work, [flight]);
    flight.run.start();
  }

  #end(flight: Flight<K>): void {
    this.#flightCount--;
    // After `forget`, the key may belong to a newer flight, which has to stay.
    if (this.#flights.get(flight.key) === flight) this.#flights.delete(flight.key);
  }

  readonly #work: SharedWork<Flight<K>> = {
    operation: 'run',
    // On a deep stack a run starts later, and its first caller may leave in the meantime. That caller's task must not
    // run, so we choose the task only now. Some caller is still there, because an abandoned run never starts.
    invoke: (run, context) => {
      const { payload: task } = flightOf(run).first as Waiter<Task<unknown>>;
      return task(context);
    },
    deliver: (run, value) => run.resolve(flightOf(run), value),
    release: (run) => {
      const flight = flightOf(run);
      // The map's old tables can keep a deleted flight alive until a full collection. It should not keep its run too.
      flight.run = undefined;
      // Any callers that are still here arrived after the run was abandoned.
      if (flight.size > 0) soon(flight, 'run', () => this.#start(flight));
      else this.#end(flight);
    },
  };
}

function flightOf<K>(run: SharedRun<Flight<K>>): Flight<K> {
  return run.groups[0] as Flight<K>;
}
