// A pool's resources, from their creation to their destruction. pool-state.ts has the callers who borrow them.
//
// Invariants:
// - `size` counts a resource from the call of `create` until `destroy` has returned, and never exceeds `max`.
//   A `create` or a `validate` that has timed out is still counted, until it has really returned.
// - A resource is in exactly one state: being created, being validated, idle, leased, or being destroyed.
// - `create`, `validate` and `destroy` run in the async context in which the pool was constructed, because a resource
//   outlives the caller that it was created for.
import { List } from '../../core/collections/list.js';
import { type Failure, ignore } from '../../core/failure.js';
import { captureContext } from '../../core/platform/async-context.js';
import { Context, type Task, type TaskContext } from '../../core/run/context.js';
import type { ErrorSink } from '../../core/run/error-sink.js';
import { Job } from '../../core/run/job.js';
import { Alarm } from '../../core/schedule/alarm.js';
import { now } from '../../core/schedule/now.js';
import type { Resource } from '../../core/wait/resource.js';
import { Preparations } from './preparations.js';

/** The options of a pool, checked and with their defaults filled in. */
export interface PoolSettings<R> {
  readonly label: string;
  readonly create: Task<R>;
  readonly max: number;
  readonly min: number;
  readonly idleTimeout: number;
  readonly createTimeout: number;
  readonly validate: ((resource: R, context: TaskContext) => unknown) | undefined;
  readonly destroy: (resource: R, context: TaskContext) => unknown;
  readonly errors: ErrorSink;
}

/** The user's resource, as a node of the idle list. */
export interface PooledResource<R> {
  previous: PooledResource<R> | undefined;
  next: PooledResource<R> | undefined;
  readonly value: R;
  /** When the resource will have been idle for `idleTimeout`. */
  expiresAt: number;
}

/** What `Resources` needs from the part of the pool that knows the callers. */
export interface Borrowers<R> extends Resource {
  readonly isStopping: boolean;
  /** Lends a resource that is ready for use to the first waiting caller. Returns false if there is no such caller. */
  serveFirst(resource: PooledResource<R>): boolean;
  /** Rejects the first waiting caller with the error of a creation. Returns false if there is no such caller. */
  rejectFirst(error: unknown): boolean;
  /** Something has changed, so `Resources.step` may have work to do. */
  update(): void;
}

export class Resources<R> {
  size = 0;
  /** Why the latest creation failed. A creation that succeeds clears this. */
  creationFailure: Failure | undefined;
  /** The first failure of `destroy` during a stop, if there is no `onError`. The stop rejects with it. */
  cleanupFailure: Failure | undefined;
  readonly #settings: PoolSettings<R>;
  readonly #borrowers: Borrowers<R>;
  /**
   * The deadlock detector takes every job of the pool itself for a task that holds a resource. The jobs that create,
   * validate and destroy are not such tasks, so they belong to this separate object.
   */
  readonly #maintenance: Resource;
  readonly #asyncContext = captureContext();
  /** The most recently returned resource is last. It is lent first, so that any surplus stays unused and expires. */
  readonly #idle = new List<PooledResource<R>>();
  readonly #idleAlarm: Alarm;
  readonly #preparations: Preparations;
  /** The calls of `destroy` that are running. */
  readonly #destroyJobs = new Set<Job>();
  /** The resources that are being destroyed, including any whose call of `destroy` is about to start. */
  #destroying = 0;
  /** Why the signal of `destroy` is aborted, once a stop has aborted. */
  #stopAbort: Failure | undefined;

  // Each waiting caller relies on one validation or creation, and we start another only for a caller that has none.
  // When a caller gives up, its validation or creation may be hung, and a later caller must not be left to rely on it.
  // So these counts go down when callers leave, even though the work is still running.
  #neededValidations = 0;
  #neededCreations = 0;
  /** The creations that were started for `min`, and on which no caller has relied yet. */
  #spareCreations = 0;

  constructor(settings: PoolSettings<R>, borrowers: Borrowers<R>) {
    const update = (): void => borrowers.update();
    this.#settings = settings;
    this.#borrowers = borrowers;
    this.#maintenance = { label: settings.label, parent: borrowers };
    this.#idleAlarm = new Alarm(update, true);
    this.#preparations = new Preparations(settings.createTimeout, settings.errors, update);
  }

  get idle(): number {
    return this.#idle.size;
  }

  /** The number of resources that are being created or validated. */
  get preparing(): number {
    return this.#preparations.size;
  }

  /** The number of creations and validations on which a waiting caller relies. */
  get needed(): number {
    return this.#neededValidations + this.#neededCreations;
  }

  /** Says that only `callers` callers are still waiting, so no more creations and validations than that are needed. */
  limitNeeded(callers: number): void {
    this.#neededValidations = Math.min(this.#neededValidations, callers);
    this.#neededCreations = Math.min(this.#neededCreations, callers - this.#neededValidations);
  }

  /** Takes an idle resource, if there is one and it needs no validation. This runs none of the user's code. */
  takeReady(): PooledResource<R> | undefined {
    const resource = this.#settings.validate === undefined ? this.#idle.last : undefined;
    if (resource !== undefined) this.#idle.remove(resource);
    return resource;
  }

  /** Takes back a resource that was leased, for another caller to use. */
  giveBack(resource: PooledResource<R>): void {
    if (this.#settings.validate === undefined) this.#supply(resource);
    else this.#makeIdle(resource);
  }

  /**
   * Does the most urgent thing that is left to do, when `callers` callers are waiting to be served. Returns false if
   * there is nothing to do.
   */
  step(callers: number): boolean {
    return this.#prepareForCaller(callers) || this.#createForMin() || this.#destroyUnwanted(callers);
  }

  destroy(value: R): void {
    const { destroy } = this.#settings;
    const job = this.#newJob();
    // A job that is aborted before it starts never runs, but every resource has to be destroyed. So an abort may reach
    // this job only once it has started.
    const task = (context: TaskContext): unknown => {
      this.#destroyJobs.add(job);
      if (this.#stopAbort !== undefined) job.abort(this.#stopAbort.error);
      return destroy(value, context);
    };
    const ended = (): void => {
      this.#destroyJobs.delete(job);
      this.#destroying--;
      this.size--;
      this.#borrowers.update();
    };
    this.#destroying++;
    job.launch(task, { returned: ignore, threw: (error) => this.#reportFailedDestroy(job, error) }, ended);
  }

  /** Aborts the creations and validations, for a pool that is stopping and has no caller left to serve. */
  abortPreparations(makeReason: () => unknown): void {
    this.#preparations.abort(makeReason);
  }

  /** Aborts the signal of every call of `destroy`, including the calls that start later. */
  abortDestroys(reason: unknown): void {
    this.#stopAbort = { error: reason };
    for (const job of this.#destroyJobs) job.abort(reason);
  }

  /** The number of resources that count towards `min`. */
  get #live(): number {
    return this.size - this.#destroying;
  }

  #prepareForCaller(callers: number): boolean {
    // A creation may be slow or may never end. So even a caller that relies on a creation takes an idle resource.
    const newest = this.#idle.last;
    if (newest !== undefined && callers > this.#neededValidations) {
      this.#reuse(newest);
      return true;
    }
    if (callers <= this.needed) return false;
    if (this.#spareCreations > 0) {
      this.#spareCreations--;
      this.#neededCreations++;
      return true;
    }
    if (this.size >= this.#settings.max) return false;
    this.#create('caller');
    return true;
  }

  #createForMin(): boolean {
    const { max, min } = this.#settings;
    if (this.#live >= min || this.size >= max || this.#borrowers.isStopping) return false;
    // If `create` keeps failing, trying again at once would be an endless loop. So we wait for a caller to try.
    if (this.creationFailure !== undefined) return false;
    this.#create('min');
    return true;
  }

  /** Destroys the oldest idle resource if it has expired, or if a stop has no more use for it. */
  #destroyUnwanted(callers: number): boolean {
    const oldest = this.#idle.first;
    const expiresAt = oldest !== undefined && this.#live > this.#settings.min ? oldest.expiresAt : Infinity;
    const isUnwanted =
      (this.#borrowers.isStopping && callers === 0) || (expiresAt !== Infinity && expiresAt <= now());
    if (oldest === undefined || !isUnwanted) {
      this.#idleAlarm.set(expiresAt);
      return false;
    }
    this.#idle.remove(oldest);
    this.destroy(oldest.value);
    return true;
  }

  #create(purpose: 'caller' | 'min'): void {
    const { create, errors } = this.#settings;
    const job = this.#newJob();
    this.size++;
    if (purpose === 'caller') this.#neededCreations++;
    else this.#spareCreations++;
    this.#preparations.start(job, 'create', create, {
      succeeded: (value) => {
        this.#uncountCreation(purpose);
        this.creationFailure = undefined;
        this.#supply({ previous: undefined, next: undefined, value: value as R, expiresAt: Infinity });
      },
      failed: (error) => {
        this.#uncountCreation(purpose);
        this.creationFailure = { error };
        if (!this.#borrowers.rejectFirst(error)) errors.offerUndelivered(job, error);
      },
      // A resource that arrives after its signal was aborted may be partly closed already, so it is never lent.
      cleanUp: (late) => {
        if (late === undefined) this.size--;
        else this.destroy(late.value as R);
      },
    });
  }

  /**
   * A creation may have moved from one count to the other since it started, or may be in neither. So we take it from
   * the count in which it started if we can, and otherwise from the other count.
   */
  #uncountCreation(purpose: 'caller' | 'min'): void {
    if (this.#spareCreations > 0 && (purpose === 'min' || this.#neededCreations === 0))
      this.#spareCreations--;
    else if (this.#neededCreations > 0) this.#neededCreations--;
  }

  #reuse(resource: PooledResource<R>): void {
    const { validate, errors } = this.#settings;
    this.#idle.remove(resource);
    if (validate === undefined) return this.#supply(resource);
    const job = this.#newJob();
    this.#neededValidations++;
    this.#preparations.start(job, 'validate', (context) => validate(resource.value, context), {
      succeeded: (verdict) => {
        this.#uncountValidation();
        if (verdict || verdict === undefined) this.#supply(resource);
        else this.destroy(resource.value);
      },
      failed: (error) => {
        this.#uncountValidation();
        errors.offerUndelivered(job, error);
      },
      cleanUp: () => this.destroy(resource.value),
    });
  }

  #uncountValidation(): void {
    if (this.#neededValidations > 0) this.#neededValidations--;
  }

  /** Lends a resource that is ready for use, or keeps it if no caller is waiting. */
  #supply(resource: PooledResource<R>): void {
    if (!this.#borrowers.serveFirst(resource)) this.#makeIdle(resource);
  }

  #makeIdle(resource: PooledResource<R>): void {
    const { idleTimeout } = this.#settings;
    if (idleTimeout !== Infinity) resource.expiresAt = now() + idleTimeout;
    this.#idle.push(resource);
  }

  #reportFailedDestroy(job: Job, error: unknown): void {
    const { errors } = this.#settings;
    // A `destroy` that gives up because its signal told it to has not failed. If it never read its signal, though, then
    // an error that looks like an abort has some other source.
    if (Context.wasSignalRead(job.context) && job.isCancellation(error)) return;
    if (this.#borrowers.isStopping && !errors.hasHandler) this.cleanupFailure ??= { error };
    else errors.report(error, job.caller);
  }

  #newJob(): Job {
    return new Job(this.#maintenance, undefined, 1, this.#asyncContext);
  }
}
