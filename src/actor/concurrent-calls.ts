// The calls of an actor's `concurrent` methods. These calls have a mailbox of their own, in which they wait only for
// the object to be built or for a pause to end. Then they all start, whatever the worker loop is running.
import { TaskGroup } from '../core/run/task-group.js';
import { DrainLoop } from '../core/schedule/drain-loop.js';
import type { Waiter } from '../core/wait/waiter.js';
import { runAsCall } from './current-call.js';
import type { Envelope } from './envelope.js';
import { type Consumer, Mailbox, type MailboxLimits } from './mailbox.js';
import type { Message } from './target.js';
import type { WorkerLoop } from './worker-loop.js';

/** What the concurrent calls need from their actor. */
export interface ConcurrentHost {
  readonly loop: WorkerLoop<Message>;
  readonly canStartConcurrentCall: boolean;
  handleConcurrent(envelope: Envelope<Message>): unknown;
  fail(envelope: Envelope<Message>, error: unknown): void;
  /** No concurrent call is waiting any more. */
  concurrentMailboxEmptied(): void;
  /** Something that kept the actor from being idle, or from stopping, has ended. */
  workEnded(): void;
}

/**
 * A concurrent call's job has this object as its resource. If the job's resource were the worker loop, the deadlock
 * detector would think that the job was keeping the loop's other calls waiting.
 */
export class ConcurrentCalls implements Consumer {
  readonly limitsOnlyTells = true;
  readonly label: string;
  readonly parent: WorkerLoop<Message>;
  readonly mailbox: Mailbox<Message>;
  readonly running: TaskGroup;
  readonly #actor: ConcurrentHost;
  readonly #startLoop: DrainLoop;
  #resumeWaiter: Waiter | undefined;

  constructor(actor: ConcurrentHost, limits: MailboxLimits) {
    this.label = actor.loop.label;
    this.parent = actor.loop;
    this.mailbox = new Mailbox(this, limits);
    this.running = new TaskGroup(() => actor.workEnded());
    this.#actor = actor;
    this.#startLoop = new DrainLoop(this, 'turn', {
      step: () => this.#startNext(),
      stopped: () => this.#rest(),
    });
  }

  get isStopping(): boolean {
    return this.parent.isStopping;
  }

  stoppedError(operation: string): Error {
    return this.parent.stoppedError(operation);
  }

  freeSlots(): number {
    return this.#actor.canStartConcurrentCall ? Infinity : 0;
  }

  wake(): void {
    this.#startLoop.wake();
  }

  withdrawn(caller: Waiter): void {
    this.mailbox.withdrawn(caller);
  }

  describe(): string {
    return this.parent.describe();
  }

  /** See `Mailbox.rejectAll`. */
  rejectAll(errorFor: (kind: string) => unknown): Envelope<Message>[] {
    const tells = this.mailbox.rejectAll(errorFor);
    this.#resumeWaiter?.discard();
    this.#actor.concurrentMailboxEmptied();
    return tells;
  }

  /** Starts the oldest call, if it may start. Returns whether more calls are waiting. */
  #startNext(): boolean {
    const actor = this.#actor;
    const { loop } = actor;
    const envelope = actor.canStartConcurrentCall ? this.mailbox.take() : undefined;
    if (envelope === undefined) return false;
    const { job } = envelope;
    job.countAsWork(loop.pause);
    this.running.spawn(job, () => runAsCall(loop, job.context, () => actor.handleConcurrent(envelope)), {
      returned: (value) => {
        envelope.caller?.grant(value);
        loop.outcomes.handled++;
      },
      threw: (error) => {
        actor.fail(envelope, error);
        loop.outcomes.handled++;
      },
    });
    return this.mailbox.hasCalls;
  }

  #rest(): void {
    const loop = this.parent;
    this.#resumeWaiter?.discard();
    if (this.mailbox.hasCalls) {
      if (loop.isPaused) this.#resumeWaiter = loop.pause?.onResume(() => this.wake());
      return;
    }
    this.#actor.concurrentMailboxEmptied();
    // A drain waits until these calls have started, and an idle timeout waits until they have returned.
    if (loop.isStopping || this.running.size === 0) this.#actor.workEnded();
  }
}
