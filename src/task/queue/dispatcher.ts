// The state behind a TaskQueue. p-queue holds the backlog and gives out the slots. It gets no signal, timeout or rate,
// so that a waiting call can leave at once, and a slot is freed only when its task has returned. Invariants:
// - Every call that has no slot is in `backlog`, with or without room. Those beyond `capacity` are also in `blocked`.
// - Giving out slots runs none of the user's code, and never waits for the event loop, so no outcome depends on the
//   time slice. Only the calling of the tasks does, in the order in which they got their slots.
import { plural } from '../../core/arguments.js';
import { done, fresh, later, maySpin, rejected, resolved, soon } from '../../core/breath.js';
import { type ErrorHandler, type Failure, ignore, reasonOf, report } from '../../core/failure.js';
import { Heap } from '../../core/heap.js';
import { Job, mayNest } from '../../core/job.js';
import { refusal, type WaitOptions } from '../../core/options.js';
import { Ring } from '../../core/ring.js';
import type { Owner } from '../../core/seam.js';
import { Shutdown, type Stoppable, stoppedError } from '../../core/shutdown.js';
import { WaitQueue } from '../../core/wait-queue.js';
import { isDoomed, timedOut, Waiter } from '../../core/waiter.js';
import type { Demand } from '../../limit/demand.js';
import type { Pass } from '../../limit/turnstile.js';
import type { PauseGate } from '../../sync/pause-gate.js';
import { Backlog, type BacklogOwner } from './backlog.js';
import { type Blockage, Entry, outranks, type Submission } from './entry.js';
import { Slots } from './slots.js';

export interface QueueSettings {
  readonly label: string;
  readonly concurrency: number;
  readonly capacity: number;
  readonly demand: Demand | undefined;
  readonly pause: PauseGate | undefined;
  readonly onError: ErrorHandler | undefined;
}

export class Dispatcher implements Stoppable, BacklogOwner {
  readonly label: string;
  readonly capacity: number;
  readonly shutdown = new Shutdown(this);
  readonly backlog: Backlog;
  readonly slots: Slots;
  readonly blocked = new Heap<Blockage>((a, b) => outranks(a.entry, b.entry));
  readonly idlers = new WaitQueue();
  /** Entries in the backlog whose `enqueue` has resolved. */
  unawaited = 0;
  readonly #onError: ErrorHandler | undefined;
  /** The owner of an `enqueue`'s result, which nobody need await, and so is no wait to the deadlock detector. */
  readonly #detached: Owner;
  /** The entries that have a slot, and whose task is yet to be called. */
  readonly #seated = new Ring<Entry>();
  #starting = false;
  #resting = false;

  constructor({ label, concurrency, capacity, demand, pause, onError }: QueueSettings) {
    this.label = label;
    this.capacity = capacity;
    this.#onError = onError;
    this.#detached = { label, parent: this, withdrawn: (waiter, reason) => this.withdrawn(waiter, reason) };
    this.backlog = new Backlog(this, demand, pause);
    this.slots = new Slots(this.backlog, concurrency, (entry) => {
      this.#leftBacklog(entry);
      this.#unblock(entry);
      this.#seated.push(entry);
    });
  }

  /** `options` must have passed `checkMayStart`. */
  submit<T>(submission: Submission, options: WaitOptions | undefined): Promise<T> {
    const { verb } = submission;
    if (this.shutdown.phase !== 'running') return rejected(this, verb, stoppedError(this, verb));
    // Tasks that the time slice has put off may be over at once, and then there is no need to wait.
    if (options?.timeout === 0 && !this.#starting) this.#startSeated(true);
    const hasRoom = this.blocked.size === 0 && this.backlog.count < this.capacity;
    const job = new Job(this, options?.signal);
    const entry = new Entry(submission, job);
    job.runTimeout = submission.runTimeout;
    entry.call =
      verb === 'run' ? new Waiter(this, verb, entry, job) : new Waiter(this.#detached, 'result', entry);
    this.slots.add(entry);
    if (options?.timeout === 0 && !(verb === 'enqueue' && hasRoom) && !this.#seatAtOnce(entry)) {
      return rejected(this, verb, timedOut(this, verb, 0));
    }
    if (!hasRoom && entry.pass === undefined) {
      const waiter = verb === 'run' ? undefined : new Waiter(this, verb, entry);
      this.blocked.push((entry.blockage = { place: -1, entry, waiter }));
    }

    const promise = verb === 'run' ? entry.call.wait(options) : this.#enqueued(entry, options);
    this.slots.fill();
    // A task that is starting may have made this call, which need not wait for that unless others do.
    if (this.#seated.size === 1 && entry.pass !== undefined && mayNest())
      this.#startSeated(options?.timeout === 0);
    this.#goOn();
    return promise as Promise<T>;
  }

  idle(options: WaitOptions | undefined): Promise<void> {
    return (
      refusal(this, 'idle', options) ??
      (this.#isIdle() ? done(this, 'idle') : this.idlers.park(this, 'idle', undefined, options))
    );
  }

  clear(reason: unknown): void {
    for (const entry of this.backlog.entries()) this.#reject(entry, reason);
    this.advance();
  }

  setPriority(id: string | number, priority: number): boolean {
    const entries = this.backlog.withId(id);
    const blockages = entries.flatMap((entry) => entry.blockage ?? []);
    for (const blockage of blockages) this.blocked.remove(blockage);
    this.slots.setPriority(id, priority);
    for (const blockage of blockages) this.blocked.push(blockage);
    this.advance();
    return entries.length > 0;
  }

  advance(): void {
    this.slots.fill();
    this.#goOn();
  }

  refuse(entry: Entry, error: unknown): void {
    if (this.#reject(entry, error)) soon(this, 'run', () => this.#report(entry, error));
  }

  withdrawn(waiter: Waiter, reason: unknown): void {
    if (waiter.verb === 'idle' || waiter.verb === 'stop') return;
    const entry = waiter.payload as Entry;
    const { signal } = entry;
    this.#reject(entry, reason);
    this.advance();
    entry.job.abort(reason);
    // Its `runTimeout` has passed.
    if (entry.handedOver && !(signal?.aborted && reasonOf(signal) === reason)) this.#report(entry, reason);
  }

  drain(): void {
    this.backlog.turnstile.ignoresPause = true;
    this.advance();
  }

  abort(): void {
    const errorFor = (entry: Entry): Error => stoppedError(this, entry.submission.verb);
    const holders = this.slots.holders();
    const unstarted = [...holders.filter((entry) => !entry.started), ...this.backlog.entries()];
    const dropped = unstarted.filter((entry) => this.#reject(entry, errorFor(entry)));
    this.advance();
    for (const entry of holders) if (entry.started) entry.job.abort(errorFor(entry));
    for (const entry of dropped) this.#report(entry, errorFor(entry));
  }

  spare(waiter: Waiter): number {
    return waiter.verb === 'idle' || waiter.verb === 'stop' ? 0 : this.slots.limit - 1;
  }

  describe(): string {
    const { slots, backlog } = this;
    const state = `${slots.taken}/${slots.limit} running, ${plural(backlog.count, 'task')} waiting`;
    return backlog.turnstile.paused ? `paused, ${state}` : state;
  }

  #seatAtOnce(entry: Entry): boolean {
    this.slots.fill();
    if (entry.pass !== undefined) return true;
    this.#reject(entry, undefined);
    this.advance();
    return false;
  }

  #enqueued(entry: Entry, options: WaitOptions | undefined): Promise<unknown> {
    entry.signal = options?.signal;
    entry.result = entry.call.wait({ signal: entry.signal });
    entry.result.catch(ignore);
    const wait = entry.blockage?.waiter?.wait({ timeout: options?.timeout });
    return wait ?? resolved(this, 'enqueue', this.#handOver(entry));
  }

  /** What is left to do once the free slots are given out. */
  #goOn(): void {
    for (let next; (next = this.blocked.first?.entry);) {
      if (isDoomed(next.call) || this.backlog.count - this.blocked.size >= this.capacity) break;
      this.#unblock(next);
    }
    if (!this.#starting && this.#seated.size > 0) {
      if (mayNest()) this.#startSeated(false);
      else this.#rest(soon);
    }
    if (!this.#isIdle()) return;
    this.idlers.grantAll();
    if (this.shutdown.phase !== 'running') this.shutdown.finish();
  }

  #startSeated(urgent: boolean): void {
    const nested = this.#starting;
    this.#starting = true;
    // An urgent call does not wait for the tasks that these bring in.
    for (
      let left = urgent ? this.#seated.size : 0;
      this.#seated.size > 0 && (left-- > 0 || !this.#resting);
    ) {
      this.#start(this.#seated.shift());
      if (!fresh() && !maySpin()) this.#rest(later);
      if (nested) return;
    }
    this.#starting = nested;
  }

  #rest(until: typeof soon): void {
    if (this.#resting) return;
    this.#resting = true;
    until(this, 'run', () => {
      this.#resting = false;
      this.#goOn();
    });
  }

  #start(entry: Entry): void {
    const pass = entry.pass as Pass;
    if (!entry.call.pending || isDoomed(entry.call) || this.backlog.turnstile.paused)
      return this.#unseat(entry, pass);
    entry.started = true;
    entry.job.run(entry.submission.task, entry.call, (failure, heard) =>
      this.#finish(entry, pass, failure, heard),
    );
    pass.started();
  }

  /** Since it got its slot, its caller has left or a pause has been requested. */
  #unseat(entry: Entry, pass: Pass): void {
    this.slots.vacate(entry);
    pass.cancel();
    if (entry.call.pending) {
      this.slots.add(entry);
      if (entry.handedOver) this.unawaited++;
    }
    this.advance();
  }

  #finish(entry: Entry, pass: Pass, failure: Failure | undefined, heard: boolean): void {
    const unheard = failure !== undefined && (entry.handedOver || !heard) && !entry.job.echoes(failure.error);
    if (unheard) this.#report(entry, failure.error);
    this.slots.vacate(entry);
    pass.finished();
    this.advance();
  }

  #report(entry: Entry, error: unknown): void {
    if (this.#onError !== undefined)
      entry.job.caller.runInAsyncScope(report, undefined, error, this.#onError);
  }

  #isIdle(): boolean {
    return this.backlog.count === 0 && this.slots.taken === 0;
  }

  #unblock(entry: Entry): void {
    const { blockage } = entry;
    if (blockage === undefined) return;
    entry.blockage = undefined;
    this.blocked.remove(blockage);
    if (blockage.waiter?.pending) blockage.waiter.grant(this.#handOver(entry));
  }

  /** What an `enqueue` resolves with. */
  #handOver(entry: Entry): { result: Entry['result'] } {
    entry.handedOver = true;
    if (entry.heap !== undefined) this.unawaited++;
    return { result: entry.result };
  }

  #leftBacklog(entry: Entry): void {
    if (entry.handedOver) this.unawaited--;
  }

  /** Gives whether no caller was there to hear of it. */
  #reject(entry: Entry, error: unknown): boolean {
    const unheard = entry.handedOver && entry.call.pending;
    if (entry.heap !== undefined) {
      this.backlog.remove(entry);
      this.#leftBacklog(entry);
    }
    entry.blockage?.waiter?.fail(error);
    this.#unblock(entry);
    entry.call.fail(error);
    return unheard;
  }
}
