// One run of a function that serves many callers: a `Batcher`'s batch, or a `SingleFlight`'s or `Debouncer`'s task.
//
//   open ── the function returns ───────────────────────────────────────► ended
//     └──── no caller is left, `runTimeout`, or `abandon` ───► abandoned ──┘
//
// Invariants:
// - Callers may join only an open run. An abandoned run has been aborted, and it never settles a caller again.
// - An abandoned run still holds its slot or key. `release` is called exactly once, when the function has returned.
// - An error that reaches no caller is offered to `onError`.
import { checkCallback, checkDuration } from '../../core/arguments.js';
import type { ErrorHandler } from '../../core/failure.js';
import { type CallerContext, captureContext } from '../../core/platform/async-context.js';
import { Context, type TaskContext } from '../../core/run/context.js';
import { ErrorSink } from '../../core/run/error-sink.js';
import { Job, type JobListener } from '../../core/run/job.js';
import { Deadline } from '../../core/schedule/deadline.js';
import { type Resource, timedOut } from '../../core/wait/resource.js';
import type { WaitQueue } from '../../core/wait/wait-queue.js';
import { followCallers } from './shared-call.js';

/** What all the runs of one `Batcher` or `SingleFlight` have in common. */
export interface SharedRunSettings {
  /** The async context in which the object was created. A shared function runs there, and not in a caller's context. */
  readonly creator: CallerContext;
  readonly runTimeout: number | undefined;
  readonly errors: ErrorSink;
}

/** Checks a constructor's options. Call this in the constructor, because it captures the current async context. */
export function readSharedRunSettings(
  options: { runTimeout?: number | undefined; onError?: ErrorHandler | undefined } | undefined,
): SharedRunSettings {
  const runTimeout = options?.runTimeout;
  return {
    creator: captureContext(),
    runTimeout: runTimeout === undefined ? undefined : checkDuration('runTimeout', runTimeout),
    errors: new ErrorSink(checkCallback('onError', options?.onError)),
  };
}

/** Callers that get the same result: those of one input of a batch, or all the callers of a `SingleFlight` key. */
export interface CallerGroup {
  readonly callers: WaitQueue<unknown>;
}

/** What an object's runs do. One of these serves all the runs, because making closures for each run is slow. */
export interface SharedWork<G extends CallerGroup> {
  /** The method that the callers called, for messages. */
  readonly operation: string;
  /** Calls the user's function. */
  invoke(run: SharedRun<G>, context: TaskContext): unknown;
  /**
   * Hands out what the function returned, by calling the run's `resolve` or `reject` for each group.
   * If this throws, the run fails as if the function had thrown.
   */
  deliver(run: SharedRun<G>, value: unknown): void;
  /** Frees the slot or key that the run held. It must run none of the user's code. */
  release(run: SharedRun<G>): void;
  /** Called last, after `onError`. It may start the next run. */
  afterEnd?(): void;
}

export class SharedRun<G extends CallerGroup> implements JobListener {
  readonly groups: readonly G[];
  readonly #settings: SharedRunSettings;
  readonly #work: SharedWork<G>;
  readonly #job: Job;
  /** The errors that reached no caller. They are held until `release`, so that `onError` sees a consistent object. */
  #undelivered: unknown[] | undefined;
  #state: 'open' | 'abandoned' | 'ended' = 'open';
  /** The number of callers that have not given up. It saves searching all the groups each time that a caller leaves. */
  #callerCount = 0;
  #deadline: Deadline | undefined;

  /** `groups` must have at least one caller between them. `resource` is what those callers wait for. */
  constructor(resource: Resource, settings: SharedRunSettings, work: SharedWork<G>, groups: readonly G[]) {
    this.groups = groups;
    this.#settings = settings;
    this.#work = work;
    this.#job = new Job(resource, undefined, 1, settings.creator);
    for (const group of groups) this.#callerCount += group.callers.size;
  }

  /** Whether a caller that joins one of the groups now will get this run's result. */
  get isOpen(): boolean {
    return this.#state === 'open';
  }

  start(): void {
    this.#job.launch(
      (context) => this.#invoke(context),
      this,
      () => this.#end(),
    );
  }

  /** Call this when a caller has joined one of the groups. A run that is not open ignores the caller. */
  callerJoined(): void {
    if (this.isOpen) this.#callerCount++;
  }

  /** Call this when a caller in one of the groups has given up. The last caller's `reason` aborts the function. */
  callerLeft(reason: unknown): void {
    if (!this.isOpen) return;
    this.#callerCount--;
    if (this.#callerCount === 0) this.abandon(reason);
  }

  /** Aborts the function's signal, as a `stop` does. The callers still get whatever the function returns or throws. */
  abort(reason: unknown): void {
    this.#job.abort(reason);
  }

  /** Aborts the function of an open run, and discards its outcome. Callers that are still in the groups stay there. */
  abandon(reason: unknown): void {
    this.#state = 'abandoned';
    this.#deadline?.cancel();
    // This comes last because it runs the user's abort listeners, which may make new calls.
    this.#job.abort(reason);
  }

  /** Gives `value` to the callers in `group`. */
  resolve({ callers }: G, value: unknown): void {
    if (!this.isOpen) return;
    Context.addResult(this.#job.context, value);
    callers.grantAll(value);
  }

  /** Gives `error` to the callers in `group`, or to `onError` if they have all left. */
  reject({ callers }: G, error: unknown): void {
    if (this.isOpen && callers.size > 0) callers.failAll(() => error);
    else this.#keepUndelivered(error);
  }

  /** Only the job calls this. */
  returned(value: unknown): void {
    this.#followCallers();
    try {
      this.#work.deliver(this, value);
    } catch (error) {
      this.#rejectAll(error);
    }
  }

  /** Only the job calls this. */
  threw(error: unknown): void {
    this.#followCallers();
    this.#rejectAll(error);
  }

  /** The deadline is set here, in the job's async context, so that its timer holds no caller's store. */
  #invoke(context: TaskContext): unknown {
    const ms = this.#settings.runTimeout;
    if (ms !== undefined) this.#deadline = new Deadline(ms, () => this.#timeOut(ms));
    return this.#work.invoke(this, context);
  }

  #timeOut(ms: number): void {
    const error = timedOut(this.#job.resource, this.#work.operation, ms, 'running');
    this.#rejectAll(error);
    this.abandon(error);
  }

  /** This has to come before the callers are settled, because a waiter forgets its signal when it ends. */
  #followCallers(): void {
    if (this.isOpen) followCallers(this.#job.context, this.groups, callersOf);
  }

  #rejectAll(error: unknown): void {
    if (!this.isOpen) return this.#keepUndelivered(error);
    for (const { callers } of this.groups) callers.failAll(() => error);
  }

  #keepUndelivered(error: unknown): void {
    this.#undelivered ??= [];
    this.#undelivered.push(error);
  }

  #end(): void {
    this.#state = 'ended';
    this.#deadline?.cancel();
    this.#work.release(this);
    this.#undelivered?.forEach((error) => this.#settings.errors.offerUndelivered(this.#job, error));
    this.#work.afterEnd?.();
  }
}

function callersOf(group: CallerGroup): WaitQueue<unknown> {
  return group.callers;
}
