import { Inbox } from '../../actor/inbox.js';
import type { ActorStats, Settings } from '../../actor/options.js';
import type { MethodCall } from '../../actor/target.js';
import { nodesOf } from '../../core/collections/list.js';
import { WaitQueue } from '../../core/wait/wait-queue.js';
import type { Waiter } from '../../core/wait/waiter.js';

export type Call = Waiter<MethodCall>;

/** What takes an outbox's calls to the threads. */
export interface Courier {
  wake(): void;
  drain(): void;
  abort(): void;
  hasRoom(outbox: Outbox): boolean;
  /** The caller of a call that may be in a thread has given up. */
  withdrawn(call: Waiter, reason: unknown): void;
  activity(): string;
}

/** An actor's mailbox, from which calls go to threads. */
export class Outbox extends Inbox<MethodCall> {
  /** Whether its calls are of `concurrent` methods. */
  readonly concurrent: boolean;
  /** The calls that threads have. */
  running = 0;
  readonly #courier: Courier;
  /** Calls that a thread had and never started. They go first. */
  readonly #returned = new WaitQueue<MethodCall>();

  constructor(settings: Settings, courier: Courier, concurrent: boolean) {
    super(settings);
    this.#courier = courier;
    this.concurrent = concurrent;
  }

  override get hasMail(): boolean {
    return this.#returned.size > 0 || super.hasMail;
  }

  wake(): void {
    this.#courier.wake();
  }

  override drain(): void {
    this.#courier.drain();
  }

  abort(): void {
    this.#courier.abort();
  }

  describe(): string {
    const { queued, capacity, waiting } = this.stats();
    return `${this.#courier.activity()}, mailbox ${queued}/${capacity} full, ${waiting} waiting`;
  }

  override stats(): ActorStats {
    const stats = super.stats();
    stats.queued += this.#returned.size;
    stats.waiting += nodesOf(this.#returned).filter(({ pending }) => pending).length;
    return stats;
  }

  override withdrawn(call?: Waiter, reason?: unknown): void {
    super.withdrawn();
    // It may have been holding up the rest, as one that moves something does.
    this.wake();
    if (this.running > 0) this.#courier.withdrawn(call as Waiter, reason);
  }

  /** Takes out the next call. `started` or `giveBack` must follow. */
  next(): Call | undefined {
    const call = this.#returned.first;
    call?.leave();
    return call ?? this.shift();
  }

  started(call: Call): void {
    this.running++;
    call.job?.countAsWork(this.gate);
    this.admit();
  }

  /** A call that `started` is in no thread any more. */
  left(call: Call): void {
    this.running--;
    call.job?.stopCountingAsWork();
  }

  /** Puts `calls` at the front, in their order. */
  giveBack(calls: readonly Call[]): void {
    const behind = nodesOf(this.#returned);
    for (const call of behind) call.leave();
    for (const call of [...calls, ...behind])
      if (call.pending || call.operation === 'tell') call.join(this.#returned);
  }

  /** Rejects the callers of all the calls that it has. Gives the accepted `tell`s. */
  refuseAll(errorFor: (call: Call) => unknown): Call[] {
    const tells: Call[] = [];
    this.#returned.failAll((call) => (call.pending ? errorFor(call) : tells.push(call)));
    return [...tells, ...this.failAll(errorFor)];
  }

  protected isFree(): boolean {
    return !this.paused && this.#returned.size === 0 && this.#courier.hasRoom(this);
  }

  protected countRunning(): number {
    return this.running;
  }
}
