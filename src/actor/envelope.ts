// What waits in an actor's mailbox, and the list in which it waits.
import type { ItemStore } from '../channel/bounded-buffer.js';
import { List, nodesOf } from '../core/collections/list.js';
import type { RunOptions } from '../core/options.js';
import type { Job } from '../core/run/job.js';
import type { Waiter } from '../core/wait/waiter.js';

/** The caller of an `ask` waits for the result. The caller of a `tell` waits only until the mailbox has accepted it. */
export type CallKind = 'ask' | 'tell';

/** A message, with all that is needed to run it and to answer its caller. */
export class Envelope<M> {
  // The fields are declared here and assigned in the constructor. `Waiter` does the same, and explains why.
  declare previous: Envelope<M> | undefined;
  declare next: Envelope<M> | undefined;
  /** A `system` message is the actor's own work, such as a timer's tick. It has no caller, and takes up no capacity. */
  declare readonly kind: CallKind | 'system';
  declare readonly message: M;
  /** The job that runs the code which handles the message. */
  declare readonly job: Job;
  /**
   * The options of an `ask`. The options of a `tell` stop applying once the `tell` is accepted, so they are not kept.
   */
  declare readonly options: RunOptions | undefined;
  /** The caller's wait. A `tell` that was accepted at once has none. */
  declare caller: Waiter<Envelope<M>> | undefined;
  /** The envelope's place among the channel's blocked senders, if it found the mailbox full. */
  declare blockedSend: Waiter<Envelope<M>> | undefined;
  /** Whether the envelope is in an `EnvelopeList`. */
  declare isQueued: boolean;

  constructor(kind: CallKind | 'system', message: M, job: Job, options?: RunOptions) {
    this.previous = this.next = this.caller = this.blockedSend = undefined;
    this.isQueued = false;
    this.kind = kind;
    this.message = message;
    this.job = job;
    this.options = options;
  }

  /** The user's code is about to get the message. This ends the caller's `waitTimeout`, and starts its `runTimeout`. */
  beginRunPhase(): void {
    if (this.options !== undefined) this.caller?.limitPhase('running', this.options.runTimeout);
  }
}

/**
 * The buffer of a mailbox's channel. It is a linked list, so that a cancelled call can leave from the middle.
 * System messages wait in the same list, to keep their order. They take up no capacity, so `size` leaves them out.
 */
export class EnvelopeList<M> extends List<Envelope<M>> implements ItemStore<Envelope<M>> {
  tells = 0;
  systemMessages = 0;

  override push(envelope: Envelope<M>): void {
    super.push(envelope);
    this.count(envelope, 1);
  }

  override unshift(envelope: Envelope<M>): void {
    super.unshift(envelope);
    this.count(envelope, 1);
  }

  /** Does nothing if the envelope is not in the list. */
  override remove(envelope: Envelope<M>): void {
    if (!envelope.isQueued) return;
    super.remove(envelope);
    this.count(envelope, -1);
  }

  shift(): Envelope<M> {
    const envelope = this.first as Envelope<M>;
    this.remove(envelope);
    return envelope;
  }

  drain(): Envelope<M>[] {
    const envelopes = nodesOf(this);
    for (const envelope of envelopes) this.remove(envelope);
    return envelopes;
  }

  private count(envelope: Envelope<M>, change: 1 | -1): void {
    envelope.isQueued = change === 1;
    if (envelope.kind === 'tell') {
      this.tells += change;
    } else if (envelope.kind === 'system') {
      this.systemMessages += change;
      this.size -= change;
    }
  }
}
