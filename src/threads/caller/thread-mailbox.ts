import type { Envelope } from '../../actor/envelope.js';
import { type Consumer, Mailbox } from '../../actor/mailbox.js';
import type { ActorStats, ActorSettings } from '../../actor/options.js';
import { Outcomes } from '../../actor/outcomes.js';
import type { MethodCall } from '../../actor/target.js';
import { Shutdown, type Stoppable, stoppedError } from '../../core/run/shutdown.js';
import type { Waiter } from '../../core/wait/waiter.js';
import type { PauseState } from '../../sync/pause-state.js';

export type Call = Envelope<MethodCall>;

/** The worker pool, as its mailboxes see it. */
export interface Dispatcher {
  wake(): void;
  drain(): void;
  abort(): void;
  countThreadsWithRoom(mailbox: ThreadMailbox): number;
  /** Called when a caller has given up. Its call may already be in a thread. */
  withdrawn(call: Call, reason: unknown): void;
  activity(): string;
}

/** An actor's `Mailbox` whose calls go to threads and not to a worker loop, with the counts of those calls. */
export class ThreadMailbox implements Consumer, Stoppable {
  readonly label: string;
  readonly queue: Mailbox<MethodCall>;
  readonly outcomes: Outcomes;
  readonly shutdown: Shutdown;
  /** Whether this is the mailbox for calls of `concurrent` methods. */
  readonly concurrent: boolean;
  /** The number of this mailbox's calls that are in flight. */
  running = 0;
  readonly #dispatcher: Dispatcher;
  readonly #pause: PauseState | undefined;

  /** For the mailbox of `concurrent` methods, pass the pool's `main` mailbox. The two stop together. */
  constructor(settings: ActorSettings, dispatcher: Dispatcher, main?: ThreadMailbox) {
    this.label = settings.label;
    this.queue = new Mailbox(this, settings);
    this.outcomes = new Outcomes(this, settings.errors);
    this.shutdown = main?.shutdown ?? new Shutdown(this);
    this.concurrent = main !== undefined;
    this.#dispatcher = dispatcher;
    this.#pause = settings.pause;
  }

  get isStopping(): boolean {
    return this.shutdown.phase !== 'running';
  }

  /** A drain has to finish even during a pause. */
  get isPaused(): boolean {
    return this.#pause?.requested === true && !this.isStopping;
  }

  stoppedError(operation: string): Error {
    return stoppedError(this, operation, this.shutdown.crash);
  }

  freeSlots(): number {
    return this.isPaused ? 0 : this.#dispatcher.countThreadsWithRoom(this);
  }

  wake(): void {
    this.#dispatcher.wake();
  }

  drain(): void {
    this.#dispatcher.drain();
  }

  abort(): void {
    this.#dispatcher.abort();
  }

  describe(): string {
    return `${this.#dispatcher.activity()}, ${this.queue.describe()}`;
  }

  spareCapacity(): number {
    return 0;
  }

  stats(): ActorStats {
    return {
      state: this.shutdown.phase,
      running: this.running,
      ...this.queue.stats(),
      ...this.outcomes.counts(),
    };
  }

  withdrawn(caller: Waiter, reason: unknown): void {
    this.queue.withdrawn(caller);
    // The call may have been waiting for an idle thread, and holding up the calls behind it.
    this.wake();
    if (this.running > 0) this.#dispatcher.withdrawn(caller.payload as Call, reason);
  }

  /** A call with a `waitTimeout` or a `runTimeout` is sent only to an idle thread, so its run is timed from here. */
  callSent(call: Call): void {
    this.running++;
    call.job.countAsWork(this.#pause);
    call.beginRunPhase();
  }

  /** The counterpart of `callSent`: the call has been answered, or has been taken back and is waiting again. */
  callLeft(call: Call): void {
    this.running--;
    call.job.stopCountingAsWork();
    call.caller?.limitPhase('waiting', call.options?.waitTimeout);
  }

  /** Puts `calls` at the front, in their order. An `ask` whose caller has given up is left out. */
  requeue(calls: readonly Call[]): void {
    for (const call of [...calls].reverse()) this.queue.putBack(call);
  }
}
