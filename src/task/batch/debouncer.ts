// `Debouncer`, which keeps a `DebouncedKey` for each key that is in use.
//
// Invariants:
// - A key is in the map exactly while it has a task that is waiting or running. It has at most one of each.
// - Every caller is owed the outcome of one task. The callers in `started` belong to the run while that is open. All the
//   other callers belong to the waiting task, which is dropped when it has none.
// - A task starts only from a timer or a microtask, and never inside a call of the user's.
import {
  checkDuration,
  checkFlag,
  checkFunction,
  labelOf,
  nameIn,
  orDefault,
  plural,
  show,
} from '../../core/arguments.js';
import { abortError } from '../../core/failure.js';
import { warnIfDiagnosing, warnOfMistakes } from '../../core/mistakes.js';
import { checkMayStart, type NameOptions, type WaitOptions } from '../../core/options.js';
import type { Task } from '../../core/run/context.js';
import { Shutdown, type Stoppable, type StopOptions, stoppedError } from '../../core/run/shutdown.js';
import { Alarm } from '../../core/schedule/alarm.js';
import { now } from '../../core/schedule/now.js';
import { rejected, soon } from '../../core/schedule/time-slice.js';
import { tag } from '../../core/tag.js';
import { type Resource, timedOut } from '../../core/wait/resource.js';
import { WaitQueue } from '../../core/wait/wait-queue.js';
import { Waiter } from '../../core/wait/waiter.js';
import {
  type CallerGroup,
  readSharedRunSettings,
  SharedRun,
  type SharedRunSettings,
  type SharedWork,
} from './shared-run.js';

/** The options of a {@link Debouncer}. */
export interface DebouncerOptions extends NameOptions {
  /**
   * How many milliseconds must pass with no new call for a key, before that key's task starts. With 0, the task
   * starts as soon as the calling code has yielded, and needs no timer.
   *
   * @defaultValue 0
   */
  delay?: number | undefined;
  /**
   * The most milliseconds for which new calls can put off a key's task. It is counted from the oldest call that
   * is still waiting for a task to start.
   *
   * A newer call still aborts the task once it has started. If tasks must finish while the calls keep coming,
   * also set `interrupt: false`.
   *
   * @defaultValue No limit.
   */
  maxDelay?: number | undefined;
  /**
   * Whether a new call aborts the task that is running for its key. With `false`, that task finishes and
   * answers its own callers, and the new task starts afterwards.
   *
   * @defaultValue `true`
   */
  interrupt?: boolean | undefined;
  /**
   * Receives the error of a task that fails after a newer call has aborted it, or after all its callers have
   * given up. A task that merely rethrows the reason of its aborted signal is not reported.
   *
   * @defaultValue The error is ignored.
   */
  onError?: ((error: unknown) => void) | undefined;
}

/** A snapshot of a {@link Debouncer}, as returned by {@link Debouncer.stats}. */
export interface DebouncerStats {
  /** The state is `'draining'` or `'aborting'` from the call of `stop` until the last task has returned. */
  state: 'running' | 'draining' | 'aborting' | 'stopped';
  /** The number of running tasks, including those that have been aborted and have yet to return. */
  running: number;
  /** The number of tasks that are waiting to start. Each key has at most one. */
  queued: number;
  /** The number of callers that are waiting for a result. */
  waiting: number;
}

/**
 * Runs only the newest task for each key, once the calls for that key have paused.
 *
 * A new call replaces the key's waiting task, and aborts its running task. The callers of those tasks get the
 * outcome of the new task, so they see neither a stale result nor an abort. Two tasks of one key never overlap.
 * Keys are compared as a `Map` compares them, and an idle key takes no memory.
 *
 * A task serves many callers, so it sees the `AsyncLocalStorage` store in which the `Debouncer` was created,
 * and never a caller's store.
 *
 * @example
 * ```ts
 * import { Debouncer } from 'millrace';
 *
 * await using saves = new Debouncer<string, string>({ delay: 20 });
 * const save = (text: string) => saves.run('notes.txt', () => `saved ${text}`);
 *
 * console.log(await Promise.all([save('a'), save('ab')])); // → [ 'saved ab', 'saved ab' ]
 * ```
 */
export class Debouncer<K = unknown, V = unknown> {
  readonly #state: DebouncerState;

  /** Creates a debouncer that has no tasks. */
  constructor(options?: DebouncerOptions) {
    warnOfMistakes('new Debouncer', options, 'delay maxDelay interrupt onError name');
    this.#state = new DebouncerState(options);
  }

  static {
    tag(this, 'Debouncer');
  }

  /** A promise that resolves once the debouncer has stopped and its last task has returned. */
  get completion(): Promise<void> {
    return this.#state.shutdown.completion.promise;
  }

  /**
   * Makes `task` the newest task for `key`. Returns its result, or that of a later task which replaces it.
   *
   * The task starts once the delay has passed and the key's previous task has returned. So a task that ignores
   * its signal holds up the next one. All the callers get the same value or the same error.
   *
   * With `timeout: 0`, the call is rejected and replaces nothing, unless `task` can start without a wait.
   *
   * Cancel safety: an abort or a timeout rejects this call at once, but does not bring back the tasks that it
   * replaced. Their callers still need an outcome, so `task` is dropped or aborted only when they have all given
   * up too. After the task has returned, its signal aborts once the signals of all its callers have aborted.
   *
   * @throws A {@link StoppedError} if the debouncer has been stopped.
   */
  run(key: K, task: Task<V>, options?: WaitOptions): Promise<V> {
    warnIfDiagnosing('Debouncer.run', options, 'signal timeout');
    const state = this.#state;
    let debounced = state.keys.get(key);
    try {
      checkFunction('task', task);
      checkMayStart(options);
      if (state.shutdown.phase !== 'running') throw stoppedError(state, 'run');
      if (options?.timeout === 0 && (Math.min(state.delay, state.maxDelay) > 0 || debounced?.run)) {
        throw timedOut(debounced ?? state, 'run', 0);
      }
    } catch (error) {
      return rejected(state, 'run', error);
    }
    debounced ??= new DebouncedKey(key, state);
    state.keys.set(key, debounced);
    return debounced.call(task, options);
  }

  /**
   * Stops the debouncer, and resolves once every task has returned.
   *
   * Later calls are rejected with {@link StoppedError}. By default the waiting tasks run without waiting for
   * their delay. With `mode: 'abort'`, their callers are rejected with `StoppedError`, and the running tasks
   * have their signals aborted. The callers of a running task still get whatever that task returns or throws.
   *
   * @example
   * ```ts
   * import { Debouncer } from 'millrace';
   *
   * const saves = new Debouncer({ delay: 60_000 });
   * void saves.run('notes.txt', () => console.log('saved'));
   * await saves.stop(); // → saved
   * ```
   */
  stop(options?: StopOptions): Promise<void> {
    warnOfMistakes('Debouncer.stop', options, 'mode gracePeriod');
    return this.#state.shutdown.stop(options);
  }

  /** Returns a snapshot of the tasks and their callers. */
  stats(): DebouncerStats {
    const stats = { state: this.#state.shutdown.phase, running: 0, queued: 0, waiting: 0 };
    for (const { run, task, callerCount } of this.#state.keys.values()) {
      if (run !== undefined) stats.running++;
      if (task !== undefined) stats.queued++;
      stats.waiting += callerCount;
    }
    return stats;
  }

  /** Calls {@link Debouncer.stop} with no options, so the waiting tasks still run. */
  [Symbol.asyncDispose](): Promise<void> {
    return this.stop();
  }
}

/** What all the keys share: the options and the shutdown. */
class DebouncerState implements Stoppable {
  readonly label: string;
  readonly delay: number;
  readonly maxDelay: number;
  readonly interrupts: boolean;
  readonly runSettings: SharedRunSettings;
  readonly keys = new Map<unknown, DebouncedKey>();
  readonly shutdown: Shutdown = new Shutdown(this);

  constructor(options: DebouncerOptions | undefined) {
    this.label = labelOf(nameIn(options), 'Debouncer');
    this.delay = checkDuration('delay', orDefault(options?.delay, 0));
    this.maxDelay = checkDuration('maxDelay', orDefault(options?.maxDelay, Infinity));
    this.interrupts = checkFlag('interrupt', options?.interrupt, true);
    this.runSettings = readSharedRunSettings({ onError: options?.onError });
  }

  drain(): void {
    for (const debounced of this.keys.values()) debounced.update();
    this.finishIfStopped();
  }

  abort(): void {
    for (const debounced of this.keys.values()) debounced.abort();
    this.finishIfStopped();
  }

  finishIfStopped(): void {
    const { phase } = this.shutdown;
    if (this.keys.size === 0 && (phase === 'draining' || phase === 'aborting')) this.shutdown.finish();
  }
}

/** The tasks and callers of one key. Each waiter's payload is the time of its call. */
class DebouncedKey implements Resource {
  readonly parent: DebouncerState;
  /** The task that is waiting to start. */
  task: Task<unknown> | undefined;
  run: SharedRun<CallerGroup> | undefined;
  readonly #key: unknown;
  /** The callers that have come since a task last started. */
  readonly #waiting = new WaitQueue<number>();
  /** The callers for which a task has started. If that task is interrupted, they stay here for the next one. */
  readonly #started = new WaitQueue<number>();
  readonly #alarm = new Alarm(() => this.#startIfDue());
  #newestCallAt = 0;

  constructor(key: unknown, parent: DebouncerState) {
    this.#key = key;
    this.parent = parent;
  }

  get label(): string {
    return this.parent.label;
  }

  get callerCount(): number {
    return this.#waiting.size + this.#started.size;
  }

  call<V>(task: Task<V>, options: WaitOptions | undefined): Promise<V> {
    this.task = task;
    this.#newestCallAt = now();
    const result = new Waiter(this, 'run', this.#newestCallAt).join(this.#waiting).wait<V>(options);
    this.update();
    // This comes last because it runs the user's abort listeners, which may make new calls.
    if (this.parent.interrupts && this.run?.isOpen) {
      this.run.abandon(abortError(`a newer call of run on ${this.label} replaced this task`));
    }
    return result;
  }

  /** Call this after every change. It schedules the waiting task, or forgets an idle key. It runs none of the user's code. */
  update(): void {
    const callersOfTask = this.run?.isOpen ? this.#waiting.size : this.callerCount;
    if (callersOfTask === 0) this.task = undefined;
    const startsAt = this.#startsAt();
    const isDue = startsAt <= now();
    this.#alarm.set(isDue ? Infinity : startsAt);
    if (isDue) soon(this, 'run', () => this.#startIfDue());

    // A microtask can arrive here after this object was forgotten. By then the key may have a new object, which must stay.
    const { keys } = this.parent;
    if (this.task !== undefined || this.run !== undefined || keys.get(this.#key) !== this) return;
    keys.delete(this.#key);
    this.parent.finishIfStopped();
  }

  abort(): void {
    const error = (): Error => stoppedError(this, 'run');
    if (!this.run?.isOpen) this.#started.failAll(error);
    this.#waiting.failAll(error);
    this.update();
    this.run?.abort(error());
  }

  withdrawn(_waiter: Waiter, reason: unknown): void {
    this.update();
    if (this.run?.isOpen && this.#started.size === 0) this.run.abandon(reason);
  }

  /** No caller of a key gets an outcome until the key's running task has returned. */
  spareCapacity(): number {
    return 0;
  }

  describe(): string {
    return `key ${show(this.#key)}: ${plural(this.callerCount, 'caller')} waiting`;
  }

  /** When the waiting task is due. This is `Infinity` if there is no such task, or if another task has to return first. */
  #startsAt(): number {
    const { delay, maxDelay, shutdown } = this.parent;
    if (this.task === undefined || this.run !== undefined) return Infinity;
    if (shutdown.phase !== 'running') return -Infinity;
    const oldestCallAt = this.#waiting.first?.payload ?? this.#newestCallAt;
    return Math.min(this.#newestCallAt + delay, oldestCallAt + maxDelay);
  }

  #startIfDue(): void {
    const { task } = this;
    if (task === undefined || this.#startsAt() > now()) return this.update();
    this.task = undefined;
    this.#alarm.set(Infinity);
    for (let waiter = this.#waiting.first; waiter !== undefined; waiter = this.#waiting.first) {
      waiter.leave();
      waiter.join(this.#started);
    }
    const group = { callers: this.#started };
    const work: SharedWork<CallerGroup> = {
      operation: 'run',
      invoke: (_, context) => task(context),
      deliver: (run, value) => run.resolve(group, value),
      release: () => {
        this.run = undefined;
      },
      afterEnd: () => this.update(),
    };
    this.run = new SharedRun<CallerGroup>(this, this.parent.runSettings, work, [group]);
    this.run.start();
  }
}
