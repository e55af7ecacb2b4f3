// The state behind a TaskQueue. p-queue holds the backlog and gives out the slots. It gets no signal, timeout or rate,
// so that a waiting call can leave at once, and a slot is freed only when its task has returned. Invariants:
// - Every call that has no slot is in `backlog`, with or without room. Those beyond `capacity` are also in `blocked`.
// - A task is called as soon as it has its slot, and its slot is free before its caller resumes.
// - A spent time slice puts off the starts. A call whose outcome would depend on that lets them catch up first.
import { plural } from '../../core/arguments.js';
import {
  done,
  afterYield,
  loopShouldYield,
  rejected,
  resolved,
  soon,
} from '../../core/schedule/time-slice.js';
import { type ErrorHandler, type Failure, ignore, reasonOf } from '../../core/failure.js';
import { report } from '../../core/run/error-sink.js';
import { Heap } from '../../core/collections/heap.js';
import { Job } from '../../core/run/job.js';
import { mayNest } from '../../core/run/stack-depth.js';
import { rejectIfCannotStart, type WaitOptions } from '../../core/options.js';
import { type Resource, timedOut } from '../../core/wait/resource.js';
import { Shutdown, type Stoppable, stoppedError, type StopOptions } from '../../core/run/shutdown.js';
import { WaitQueue } from '../../core/wait/wait-queue.js';
import { isCancelPending, Waiter } from '../../core/wait/waiter.js';
import type { Cost } from '../../limit/rate/cost.js';
import type { StartPermit } from '../../limit/admission-gate.js';
import type { PauseState } from '../../sync/pause-state.js';
import { Backlog, type BacklogOwner } from './backlog.js';
import { type BlockedProducer, QueuedTask, outranks, type Submission } from './queued-task.js';
import { Slots } from './slots.js';

export interface QueueSettings {
  readonly label: string;
  readonly concurrency: number;
  readonly capacity: number;
  readonly cost: Cost | undefined;
  readonly pause: PauseState | undefined;
  readonly onError: ErrorHandler | undefined;
}

export class QueueState implements Stoppable, BacklogOwner {
  readonly label: string;
  readonly capacity: number;
  readonly shutdown = new Shutdown(this);
  readonly backlog: Backlog;
  readonly slots: Slots;
  readonly blocked = new Heap<BlockedProducer>((a, b) => outranks(a.entry, b.entry));
  readonly idlers = new WaitQueue();
  readonly #onError: ErrorHandler | undefined;
  /** The owner of an `enqueue`'s result, which nobody need await, and so is no wait to the deadlock detector. */
  readonly #detached: Resource;
  #starting = false;
  #yielding = false;

  constructor({ label, concurrency, capacity, cost, pause, onError }: QueueSettings) {
    this.label = label;
    this.capacity = capacity;
    this.#onError = onError;
    this.#detached = { label, parent: this, withdrawn: (waiter, reason) => this.withdrawn(waiter, reason) };
    this.backlog = new Backlog(this, cost, pause);
    this.slots = new Slots(this.backlog, concurrency);
  }

  /** `options` must have passed `checkMayStart`. */
  submit<T>(submission: Submission, options: WaitOptions | undefined): Promise<T> {
    const { operation, priority } = submission;
    const urgent = options?.timeout === 0 && mayNest();
    if (urgent || (this.#yielding && !this.#starting && priority > this.backlog.leastPriority))
      this.#catchUp();
    if (this.shutdown.phase !== 'running') return rejected(this, operation, stoppedError(this, operation));
    // Those tasks are the user's code.
    if (options?.signal?.aborted) return rejected(this, operation, reasonOf(options.signal));

    const hasRoom = this.blocked.size === 0 && this.backlog.count < this.capacity;
    const job = new Job(this, options?.signal);
    const entry = new QueuedTask(submission, job);
    job.runTimeout = submission.runTimeout;
    entry.call =
      operation === 'run'
        ? new Waiter(this, operation, entry, job)
        : new Waiter(this.#detached, 'result', entry);
    this.slots.add(entry);
    // A task that is starting may have made this call, which need not wait for that unless others do.
    const nests = this.#starting && !this.#yielding && this.backlog.count === 1 && mayNest();
    const seated = urgent || nests ? this.slots.seatNext() : undefined;
    // Its rate has refused it before it had a promise to reject, so it comes up once more.
    if (entry.heap === undefined && seated !== entry) this.slots.add(entry);

    let promise: Promise<unknown>;
    if (urgent && seated !== entry && !(operation === 'enqueue' && hasRoom)) {
      this.#reject(entry, undefined);
      promise = rejected(this, operation, timedOut(this, operation, 0));
    } else {
      if (!hasRoom && seated !== entry) this.#block(entry);
      promise = operation === 'run' ? entry.call.wait(options) : this.#enqueued(entry, options);
    }
    if (seated !== undefined) this.#start(seated);
    this.advance();
    return promise as Promise<T>;
  }

  idle(options: WaitOptions | undefined): Promise<void> {
    return (
      rejectIfCannotStart(this, 'idle', options) ??
      (this.#isIdle() ? done(this, 'idle') : this.idlers.park(this, 'idle', undefined, options))
    );
  }

  stop(options: StopOptions | undefined): Promise<void> {
    if (options?.mode === 'abort') this.#fillSlots();
    return this.shutdown.stop(options);
  }

  resize(concurrency: number): void {
    this.#fillSlots();
    this.slots.limit = concurrency;
    this.advance();
  }

  clear(reason: unknown): void {
    this.#fillSlots();
    for (const entry of this.backlog.entries()) this.#reject(entry, reason);
    this.advance();
  }

  setPriority(id: string | number, priority: number): boolean {
    this.#fillSlots();
    const entries = this.backlog.withId(id);
    const blockages = entries.flatMap((entry) => entry.blockage ?? []);
    for (const blockage of blockages) this.blocked.remove(blockage);
    this.slots.setPriority(id, priority);
    for (const blockage of blockages) this.blocked.push(blockage);
    this.advance();
    return entries.length > 0;
  }

  /** Starts what can start, and then waits for whatever holds up the rest. */
  advance(): void {
    if (!this.#starting && !mayNest()) this.#yield(soon);
    for (let entry; !this.#starting && !this.#yielding && (entry = this.slots.seatNext());)
      this.#start(entry);
    if (this.backlog.count === 0) this.backlog.gate.release();

    for (let next; (next = this.blocked.first?.entry);) {
      if (isCancelPending(next.call) || this.backlog.count - this.blocked.size >= this.capacity) break;
      this.#unblock(next);
    }
    if (!this.#isIdle()) return;
    this.idlers.grantAll();
    if (this.shutdown.phase !== 'running') this.shutdown.finish();
  }

  refuse(entry: QueuedTask, error: unknown): void {
    if (this.#reject(entry, error)) soon(this, 'run', () => this.#report(entry, error));
  }

  withdrawn(waiter: Waiter, reason: unknown): void {
    if (waiter.operation === 'idle' || waiter.operation === 'stop') return;
    const entry = waiter.payload as QueuedTask;
    const { signal } = entry;
    this.#reject(entry, reason);
    this.advance();
    entry.job.abort(reason);
    // Its `runTimeout` has passed.
    if (entry.handedOver && !(signal?.aborted && reasonOf(signal) === reason)) this.#report(entry, reason);
  }

  drain(): void {
    this.backlog.gate.ignoresPause = true;
    this.advance();
  }

  abort(): void {
    const errorFor = (entry: QueuedTask): Error => stoppedError(this, entry.submission.operation);
    const dropped = this.backlog.entries().filter((entry) => this.#reject(entry, errorFor(entry)));
    this.advance();
    for (const entry of this.slots.holders()) entry.job.abort(errorFor(entry));
    for (const entry of dropped) this.#report(entry, errorFor(entry));
  }

  spareCapacity(waiter: Waiter): number {
    return waiter.operation === 'idle' || waiter.operation === 'stop' ? 0 : this.slots.limit - 1;
  }

  describe(): string {
    const { slots, backlog } = this;
    const state = `${slots.taken}/${slots.limit} running, ${plural(backlog.count, 'task')} waiting`;
    const { paused, heldUpBy } = backlog.gate;
    if (paused) return `paused, ${state}`;
    return heldUpBy === undefined ? state : `${state}, ${heldUpBy}`;
  }

  #block(entry: QueuedTask): void {
    const waiter = entry.submission.operation === 'run' ? undefined : new Waiter(this, 'enqueue', entry);
    this.blocked.push((entry.blockage = { place: -1, entry, waiter }));
  }

  #enqueued(entry: QueuedTask, options: WaitOptions | undefined): Promise<unknown> {
    entry.signal = options?.signal;
    entry.result = entry.call.wait({ signal: entry.signal });
    entry.result.catch(ignore);
    const wait = entry.blockage?.waiter?.wait({ timeout: options?.timeout });
    return wait ?? resolved(this, 'enqueue', this.#handOver(entry));
  }

  /** Starts what would have started by now, but not the tasks that those bring in. */
  #catchUp(most = Infinity): void {
    for (
      let left = Math.min(most, this.backlog.count), entry;
      left-- > 0 && mayNest() && (entry = this.slots.seatNext());
    ) {
      this.#start(entry);
    }
    this.advance();
  }

  /** Catches up by one task for each free slot, so that a long backlog of tasks that return at once can still be cut. */
  #fillSlots(): void {
    if (this.#yielding && !this.#starting) this.#catchUp(this.slots.limit - this.slots.taken);
  }

  #yield(until: typeof soon): void {
    if (this.#yielding) return;
    this.#yielding = true;
    until(this, 'run', () => {
      this.#yielding = false;
      this.advance();
    });
  }

  #start(entry: QueuedTask): void {
    const pass = entry.pass as StartPermit;
    const nested = this.#starting;
    this.#unblock(entry);
    this.#starting = true;
    entry.job.run(entry.submission.task, entry.call, (failure, heard) =>
      this.#finish(entry, pass, failure, heard),
    );
    pass.started();
    this.#starting = nested;
    if (loopShouldYield(this)) this.#yield(afterYield);
  }

  #finish(entry: QueuedTask, pass: StartPermit, failure: Failure | undefined, heard: boolean): void {
    // A `result` may go unread, so whatever rejects it is reported, even a stop's abort.
    const unheard =
      failure !== undefined && (heard ? entry.handedOver : !entry.job.isCancellation(failure.error));
    if (unheard) this.#report(entry, failure.error);
    this.slots.vacate(entry);
    pass.finished();
    this.advance();
  }

  #report(entry: QueuedTask, error: unknown): void {
    if (this.#onError !== undefined)
      entry.job.caller.runInAsyncScope(report, undefined, error, this.#onError);
  }

  #isIdle(): boolean {
    return this.backlog.count === 0 && this.slots.taken === 0;
  }

  #unblock(entry: QueuedTask): void {
    const { blockage } = entry;
    if (blockage === undefined) return;
    entry.blockage = undefined;
    this.blocked.remove(blockage);
    if (blockage.waiter?.pending) blockage.waiter.grant(this.#handOver(entry));
  }

  /** What an `enqueue` resolves with. */
  #handOver(entry: QueuedTask): { result: QueuedTask['result'] } {
    entry.handedOver = true;
    if (entry.heap !== undefined) this.backlog.unawaited++;
    return { result: entry.result };
  }

  /** Gives whether no caller was there to hear of it. */
  #reject(entry: QueuedTask, error: unknown): boolean {
    const unheard = entry.handedOver && entry.call.pending;
    if (entry.heap !== undefined) this.backlog.remove(entry);
    entry.blockage?.waiter?.fail(error);
    this.#unblock(entry);
    entry.call.fail(error);
    return unheard;
  }
}
