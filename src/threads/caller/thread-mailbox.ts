import { Inbox } from '../../actor/inbox.js';
import type { ActorStats, Settings } from '../../actor/options.js';
import type { MethodCall } from '../../actor/target.js';
import { nodesOf } from '../../core/collections/list.js';
import { WaitQueue } from '../../core/wait/wait-queue.js';
import type { Waiter } from '../../core/wait/waiter.js';

export type Call = Waiter<MethodCall>;

/** The worker pool, as its mailboxes see it. */
export interface Dispatcher {
  wake(): void;
  drain(): void;
  abort(): void;
  hasRoom(mailbox: ThreadMailbox): boolean;
  /** Called when a caller has given up. Its call may already be in a thread. */
  withdrawn(call: Waiter, reason: unknown): void;
  activity(): string;
}

/**
 * An actor's mailbox whose calls go to threads. Unlike an ordinary mailbox, it can take a call back and queue it again.
 */
export class ThreadMailbox extends Inbox<MethodCall> {
  /** Whether this is the mailbox for calls of `concurrent` methods. */
  readonly concurrent: boolean;
  /** The number of this mailbox's calls that are in flight. */
  running = 0;
  readonly #dispatcher: Dispatcher;
  /** Calls that were taken back from a thread before they started. They go ahead of all other calls. */
  readonly #returned = new WaitQueue<MethodCall>();

  constructor(settings: Settings, dispatcher: Dispatcher, concurrent: boolean) {
    super(settings);
    this.#dispatcher = dispatcher;
    this.concurrent = concurrent;
  }

  override get hasMail(): boolean {
    return this.#returned.size > 0 || super.hasMail;
  }

  wake(): void {
    this.#dispatcher.wake();
  }

  override drain(): void {
    this.#dispatcher.drain();
  }

  abort(): void {
    this.#dispatcher.abort();
  }

  describe(): string {
    const { queued, capacity, waiting } = this.stats();
    return `${this.#dispatcher.activity()}, mailbox ${queued}/${capacity} full, ${waiting} waiting`;
  }

  override stats(): ActorStats {
    const stats = super.stats();
    stats.queued += this.#returned.size;
    stats.waiting += nodesOf(this.#returned).filter(({ pending }) => pending).length;
    return stats;
  }

  override withdrawn(call?: Waiter, reason?: unknown): void {
    super.withdrawn();
    // The call may have been waiting for an idle thread, and holding up the calls behind it.
    this.wake();
    if (this.running > 0) this.#dispatcher.withdrawn(call as Waiter, reason);
  }

  /** Takes out the next call. Pass that call to either `callSent` or `requeue` afterwards. */
  next(): Call | undefined {
    const call = this.#returned.first;
    call?.leave();
    return call ?? this.shift();
  }

  callSent(call: Call): void {
    this.running++;
    call.job?.countAsWork(this.gate);
    this.admit();
  }

  /** The counterpart of `callSent`: the call has been answered or taken back. */
  callLeft(call: Call): void {
    this.running--;
    call.job?.stopCountingAsWork();
  }

  /** Puts `calls` at the front, in their order. An `ask` whose caller has given up is left out. */
  requeue(calls: readonly Call[]): void {
    const behind = nodesOf(this.#returned);
    for (const call of behind) call.leave();
    for (const call of [...calls, ...behind])
      if (call.pending || call.operation === 'tell') call.join(this.#returned);
  }

  /** Rejects the caller of every queued call. Returns the accepted `tell`s, which have no caller to reject. */
  refuseAll(errorFor: (call: Call) => unknown): Call[] {
    const tells: Call[] = [];
    this.#returned.failAll((call) => (call.pending ? errorFor(call) : tells.push(call)));
    return [...tells, ...this.failAll(errorFor)];
  }

  protected isFree(): boolean {
    return !this.paused && this.#returned.size === 0 && this.#dispatcher.hasRoom(this);
  }

  protected countRunning(): number {
    return this.running;
  }
}
