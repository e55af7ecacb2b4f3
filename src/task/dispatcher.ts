// The state behind a TaskQueue. p-queue holds the slots. It is given a task only when one is free, and no signal,
// timeout or rate, so a waiting call can leave in O(1), and a slot is freed only when its task has returned.
// Invariants:
// - Every call that has not started is in `backlog`, with or without room, so one order covers them all.
// - Of those, the ones beyond `capacity` are also in `blocked`. Leaving it resolves an `enqueue`.
import PQueue from 'p-queue';
import { plural } from '../core/arguments.js';
import { done, rejected, resolved } from '../core/breath.js';
import type { Task } from '../core/context.js';
import { ignore } from '../core/failure.js';
import { Job } from '../core/job.js';
import { List, nodesOf } from '../core/list.js';
import { refusal, type WaitOptions } from '../core/options.js';
import type { Owner } from '../core/seam.js';
import { Shutdown, type Stoppable, stoppedError } from '../core/shutdown.js';
import { WaitQueue } from '../core/wait-queue.js';
import { isDoomed, timedOut, Waiter } from '../core/waiter.js';
import type { PauseGate } from '../sync/pause-gate.js';
import type { RateWindow } from '../sync/rate-window.js';
import { PriorityQueue } from './priority-queue.js';
import { StartGate } from './start-gate.js';

class Entry {
  previous: Entry | undefined;
  next: Entry | undefined;
  readonly task: Task<unknown>;
  readonly job: Job;
  /** The wait for the result, which is also the entry's place in the backlog. */
  call!: Waiter<Entry>;
  /** Its place among the blocked, and for an `enqueue` the wait for room. */
  room: Waiter<Entry> | undefined;
  /** Whether a caller is blocked on `call`. */
  awaited = true;
  result: Promise<unknown> | undefined;

  constructor(task: Task<unknown>, job: Job) {
    this.task = task;
    this.job = job;
  }
}

/** Saves p-queue making an id, which nothing here reads. */
const NO_ID = { id: '' };

/** p-queue's queue, which a task only passes through. Its own takes longer to empty than a task takes to start. */
class Handoff {
  size = 0;
  #run: unknown;

  enqueue(run: unknown): void {
    this.#run = run;
    this.size = 1;
  }

  dequeue(): unknown {
    const run = this.#run;
    this.#run = undefined;
    this.size = 0;
    return run;
  }
}

export class Dispatcher implements Stoppable {
  readonly label: string;
  readonly capacity: number;
  readonly shutdown = new Shutdown(this);
  readonly backlog = new PriorityQueue<Entry>();
  readonly blocked = new PriorityQueue<Entry>();
  readonly idlers = new WaitQueue();
  /** Not a Set, whose discarded tables would keep finished tasks alive for the young collector. */
  readonly running = new List<Entry>();
  /** Entries in the backlog whose `enqueue` has resolved. */
  unawaited = 0;
  readonly #slots: PQueue;
  readonly #gate: StartGate;
  /** The owner of an `enqueue`'s result, which nobody need await, and so is no wait to the deadlock detector. */
  readonly #detached: Owner;
  #pumping = false;

  constructor(label: string, concurrency: number, capacity: number, window?: RateWindow, pause?: PauseGate) {
    this.label = label;
    this.capacity = capacity;
    this.#gate = new StartGate(this, window, pause);
    this.#detached = { label, parent: this, withdrawn: (waiter, reason) => this.withdrawn(waiter, reason) };
    this.#slots = new PQueue({ concurrency, queueClass: Handoff as never });
    this.#slots.on('next', () => this.retry());
  }

  get concurrency(): number {
    return this.#slots.concurrency;
  }

  set concurrency(concurrency: number) {
    this.#slots.concurrency = concurrency;
    this.retry();
  }

  /** `options` must have passed `checkMayStart`. */
  submit<T>(
    verb: 'run' | 'enqueue',
    task: Task<unknown>,
    priority: number,
    options: WaitOptions | undefined,
  ): Promise<T> {
    if (this.shutdown.phase !== 'running') return rejected(this, verb, stoppedError(this, verb));
    const hasRoom = this.blocked.size === 0 && this.backlog.size < this.capacity;
    if (options?.timeout === 0 && !(verb === 'enqueue' && hasRoom) && !this.#canStartNow()) {
      return rejected(this, verb, timedOut(this, verb, 0));
    }

    const job = new Job(this, options?.signal);
    const entry = new Entry(task, job);
    entry.call =
      verb === 'run' ? new Waiter(this, verb, entry, job) : new Waiter(this.#detached, 'result', entry);
    entry.call.join(this.backlog.level(priority));
    if (!hasRoom) entry.room = new Waiter(this, verb, entry).join(this.blocked.level(priority));

    let promise: Promise<unknown>;
    if (verb === 'run') {
      promise = entry.call.wait(options);
    } else {
      entry.result = entry.call.wait({ signal: options?.signal });
      entry.result.catch(ignore);
      promise =
        entry.room?.wait({ timeout: options?.timeout }) ?? resolved(this, verb, this.#handOver(entry));
    }
    // A task that is starting has made this call. It need not wait for that, unless others do.
    if (this.#pumping && this.backlog.size === 1) this.#tryStart();
    this.retry();
    return promise as Promise<T>;
  }

  idle(options: WaitOptions | undefined): Promise<void> {
    return (
      refusal(this, 'idle', options) ??
      (this.#isIdle() ? done(this, 'idle') : this.idlers.park(this, 'idle', undefined, options))
    );
  }

  /** Starts what can start, and then waits for whatever holds up the rest. */
  retry(): void {
    if (this.#pumping) return;
    this.#pumping = true;
    while (this.#tryStart());
    if (!this.#couldStart()) this.#gate.release();
    this.#pumping = false;

    for (let next = this.blocked.first; next !== undefined; next = this.blocked.first) {
      if (isDoomed(next.payload.call) || this.backlog.size - this.blocked.size >= this.capacity) break;
      this.#admit(next.payload);
    }
    if (!this.#isIdle()) return;
    this.idlers.grantAll();
    if (this.shutdown.phase !== 'running') this.shutdown.finish();
  }

  refused(error: unknown): void {
    for (let call = this.backlog.first; call !== undefined; call = this.backlog.first)
      this.#reject(call.payload, error);
    this.retry();
  }

  withdrawn(waiter: Waiter, reason: unknown): void {
    if (waiter.verb === 'idle' || waiter.verb === 'stop') return;
    const entry = waiter.payload as Entry;
    this.#reject(entry, reason);
    this.retry();
    entry.job.abort(reason);
  }

  drain(): void {
    this.#gate.ignoresPause = true;
    this.retry();
  }

  abort(): void {
    const reason = stoppedError(this, 'run');
    this.refused(reason);
    for (const { job } of nodesOf(this.running)) job.abort(reason);
  }

  spare(waiter: Waiter): number {
    return waiter.verb === 'idle' || waiter.verb === 'stop' ? 0 : this.concurrency - 1;
  }

  describe(): string {
    const state = `${this.running.size}/${this.concurrency} running, ${plural(this.backlog.size, 'task')} waiting`;
    return this.#gate.paused ? `paused, ${state}` : state;
  }

  /** Whether a task waits while a slot is free, so that only the gate can hold it up. */
  #couldStart(): boolean {
    return this.backlog.size > 0 && this.running.size < this.concurrency;
  }

  #tryStart(): boolean {
    if (!this.#couldStart()) return false;
    const slots = this.#slots;
    this.#gate.request();
    if (!this.#gate.open || isDoomed(this.backlog.first) || slots.pending >= slots.concurrency) return false;
    void slots.add(this.#startFirst, NO_ID);
    return true;
  }

  /** Whether a newcomer would have no wait. If so, its rate slot is kept for it. */
  #canStartNow(): boolean {
    return this.backlog.size === 0 && this.running.size < this.concurrency && this.#gate.tryOpen();
  }

  #isIdle(): boolean {
    return this.backlog.size === 0 && this.running.size === 0;
  }

  #admit(entry: Entry): void {
    entry.room?.grant(entry.room.pending && this.#handOver(entry));
    entry.room = undefined;
  }

  /** What an `enqueue` resolves with. */
  #handOver(entry: Entry): { result: Entry['result'] } {
    entry.awaited = false;
    this.unawaited++;
    return { result: entry.result };
  }

  #leaveBacklog(entry: Entry): void {
    entry.call.leave();
    if (!entry.awaited) this.unawaited--;
    entry.awaited = true;
  }

  #reject(entry: Entry, error: unknown): void {
    this.#leaveBacklog(entry);
    entry.room?.fail(error);
    entry.call.fail(error);
  }

  readonly #startFirst = (): unknown => {
    const entry = (this.backlog.first as Waiter<Entry>).payload;
    const { window, pause } = this.#gate;
    this.#admit(entry);
    this.#leaveBacklog(entry);
    this.running.push(entry);
    this.#gate.pass();
    pause?.enter();
    const returned = entry.job.run(entry.task, entry.call, () => {
      this.running.remove(entry);
      window?.finished(1);
      pause?.leave();
      if (this.#isIdle()) this.idlers.grantAll();
    });
    window?.started(1);
    return returned;
  };
}
