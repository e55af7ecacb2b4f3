// A pool's resources, from their making to their destruction. Invariants:
// - `size` counts a resource from the call of `create` until `destroy` has returned, and never exceeds `max`.
// - A resource is in one place: being made or validated, on the shelf, lent, or being destroyed.
// - The user's functions run in the async context in which the pool was made, since a resource outlasts its callers.
import { Alarm } from '../../core/schedule/alarm.js';
import { captureContext } from '../../core/platform/async-context.js';
import { type Task, type TaskContext } from '../../core/run/context.js';
import type { ErrorHandler, Failure } from '../../core/failure.js';
import { report } from '../../core/run/error-sink.js';
import { callTask, Job } from '../../core/run/job.js';
import { List } from '../../core/collections/list.js';
import { now } from '../../core/schedule/now.js';
import type { Resource } from '../../core/wait/resource.js';

export interface PoolSettings<R> {
  readonly label: string;
  readonly create: Task<R>;
  readonly max: number;
  readonly min: number;
  readonly idleTimeout: number;
  readonly validate: ((resource: R, context: TaskContext) => unknown) | undefined;
  readonly destroy: (resource: R) => unknown;
  readonly onError: ErrorHandler | undefined;
}

export interface PooledResource<R> {
  previous: PooledResource<R> | undefined;
  next: PooledResource<R> | undefined;
  readonly value: R;
  expiresAt: number;
}

export interface Customer<R> extends Resource {
  readonly stopping: boolean;
  /** Lends a resource that is fit for use, if anybody wants it. */
  offer(resource: PooledResource<R>): boolean;
  /** Gives a failed creation's error to a caller, if there is one. */
  disappoint(error: unknown): boolean;
  /** The stock has changed. */
  advance(): void;
}

export class Resources<R> {
  size = 0;
  lent = 0;
  /** The first failure of `destroy` during a stop, if there is no `onError`. */
  cleanupFailure: Failure | undefined;
  readonly #settings: PoolSettings<R>;
  readonly #customer: Customer<R>;
  /** The owner of the user's functions, which hold nothing that the deadlock detector need count. */
  readonly #upkeep: Resource;
  readonly #creator = captureContext();
  /** The latest to come back is last, and is lent first, so that those not needed can expire. */
  readonly #shelf = new List<PooledResource<R>>();
  /** The creations and validations in progress. */
  readonly #preparing = new Set<Job>();
  readonly #alarm = new Alarm(() => this.#customer.advance(), true);
  // The validations and creations on which a caller counts. One that has outlasted its caller may never end.
  #validating = 0;
  #making = 0;
  /** The creations for `min` on which no caller has counted yet. */
  #makingAhead = 0;
  #destroying = 0;
  /** Whether the latest creation failed. Trying again for `min` alone would spin. */
  #failing = false;
  #aborted = false;

  constructor(settings: PoolSettings<R>, customer: Customer<R>) {
    this.#settings = settings;
    this.#customer = customer;
    this.#upkeep = { label: settings.label, parent: customer };
  }

  get idle(): number {
    return this.#shelf.size;
  }

  get preparing(): number {
    return this.#preparing.size;
  }

  /** No more than `callers` count on what is being made or validated. */
  expect(callers: number): void {
    this.#validating = Math.min(this.#validating, callers);
    this.#making = Math.min(this.#making, callers - this.#validating);
  }

  /** Takes one step towards having resources for `wanted` callers and for `min`. False if there is none to take. */
  step(wanted: number): boolean {
    const { max, min } = this.#settings;
    const { stopping } = this.#customer;
    const short = wanted > this.#validating + this.#making;
    const live = this.size - this.#destroying;
    const oldest = this.#shelf.first;
    // Nobody waits for a creation while a resource is idle: it may be slow, or never end.
    if (wanted > this.#validating && oldest !== undefined) this.#reuse(this.#shelf.last as PooledResource<R>);
    else if (short && this.#makingAhead > 0) {
      this.#makingAhead--;
      this.#making++;
    } else if (this.size < max && (short || (live < min && !this.#failing && !stopping))) this.#create(short);
    else if (
      oldest !== undefined &&
      ((stopping && wanted === 0) || (live > min && this.#hasExpired(oldest)))
    ) {
      this.#shelf.remove(oldest);
      this.destroy(oldest);
    } else {
      this.#alarm.set(oldest !== undefined && live > min ? oldest.expiresAt : Infinity);
      return false;
    }
    return true;
  }

  shelve(resource: PooledResource<R>): void {
    const { idleTimeout } = this.#settings;
    if (idleTimeout !== Infinity) resource.expiresAt = now() + idleTimeout;
    this.#shelf.push(resource);
  }

  destroy({ value }: PooledResource<R>): void {
    const { destroy, onError } = this.#settings;
    this.#destroying++;
    this.#perform(
      this.#newJob(),
      () => destroy(value),
      (_, failure) => {
        if (
          failure !== undefined &&
          this.#customer.stopping &&
          onError === undefined &&
          !this.cleanupFailure
        ) {
          this.cleanupFailure = failure;
        } else if (failure !== undefined && (onError !== undefined || !this.#customer.stopping)) {
          this.#creator.runInAsyncScope(report, undefined, failure.error, onError);
        }
        this.#destroying--;
        this.size--;
      },
    );
  }

  /** Nobody will want what is being made or validated, and no more will be. */
  abortPreparations(reason: () => unknown): void {
    if (this.#aborted) return;
    this.#aborted = true;
    for (const job of Array.from(this.#preparing)) job.abort(reason());
  }

  /** For a failure that no caller has heard. */
  mention(job: Job, { error }: Failure): void {
    const { onError } = this.#settings;
    if (onError !== undefined && !job.isCancellation(error))
      job.caller.runInAsyncScope(report, undefined, error, onError);
  }

  #hasExpired({ expiresAt }: PooledResource<R>): boolean {
    return expiresAt !== Infinity && expiresAt <= now();
  }

  #create(forCaller: boolean): void {
    this.size++;
    if (forCaller) this.#making++;
    else this.#makingAhead++;
    this.#prepare(this.#settings.create, (job, value, failure) => {
      if (this.#makingAhead > 0 && (!forCaller || this.#making === 0)) this.#makingAhead--;
      else if (this.#making > 0) this.#making--;
      this.#failing = failure !== undefined;
      if (failure === undefined) {
        return this.#supply({ previous: undefined, next: undefined, value: value as R, expiresAt: Infinity });
      }
      this.size--;
      if (!this.#customer.disappoint(failure.error)) this.mention(job, failure);
    });
  }

  #reuse(resource: PooledResource<R>): void {
    const { validate } = this.#settings;
    this.#shelf.remove(resource);
    if (validate === undefined) return this.#supply(resource);
    this.#validating++;
    this.#prepare(
      (context) => validate(resource.value, context),
      (job, valid, failure) => {
        if (this.#validating > 0) this.#validating--;
        if (failure === undefined && (valid || valid === undefined)) return this.#supply(resource);
        if (failure !== undefined) this.mention(job, failure);
        this.destroy(resource);
      },
    );
  }

  #supply(resource: PooledResource<R>): void {
    if (!this.#customer.offer(resource)) this.shelve(resource);
  }

  #prepare(
    task: Task<unknown>,
    then: (job: Job, value: unknown, failure: Failure | undefined) => void,
  ): void {
    const job = this.#newJob();
    this.#preparing.add(job);
    this.#perform(job, task, (value, failure) => {
      this.#preparing.delete(job);
      then(job, value, failure);
    });
  }

  #newJob(): Job {
    return new Job(this.#upkeep, undefined, 1, this.#creator);
  }

  #perform(
    job: Job,
    task: Task<unknown>,
    then: (value: unknown, failure: Failure | undefined) => void,
  ): void {
    const end = (value: unknown, failure?: Failure): void => {
      job.end();
      then(value, failure);
      this.#customer.advance();
    };
    job.perform(callTask, task, { returned: end, threw: (error) => end(undefined, { error }) });
  }
}
