// What waits in an actor's mailbox, and the list in which it waits.
import type { ItemBuffer } from '../channel/channel-state.js';
import { List, nodesOf } from '../core/collections/list.js';
import type { RunOptions } from '../core/options.js';
import type { Job } from '../core/run/job.js';
import type { Waiter } from '../core/wait/waiter.js';

/** The caller of an `ask` waits for the result. The caller of a `tell` waits only until the mailbox has accepted it. */
export type CallKind = 'ask' | 'tell';

/** A message, with all that is needed to run it and to answer its caller. */
export class Envelope<M> {
  // The fields are only declared, for the same reason as Waiter's.
  declare previous: Envelope<M> | undefined;
  declare next: Envelope<M> | undefined;
  /** A `system` message is the actor's own work, such as a timer's tick. It has no caller, and takes up no capacity. */
  declare readonly kind: CallKind | 'system';
  declare readonly message: M;
  /** The run of the code that handles the message. */
  declare readonly job: Job;
  /** The options of an `ask`. Those of a `tell` end with its acceptance, so they are not kept. */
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

/** The buffer of a mailbox's channel. It is a linked list, so that a cancelled call can leave from the middle. */
export class EnvelopeList<M> implements ItemBuffer<Envelope<M>> {
  /** The number of calls. System messages wait in the same list, to keep their order, but are not counted. */
  size = 0;
  /** How many of the calls are `tell`s. */
  tells = 0;
  readonly #list = new List<Envelope<M>>();

  get first(): Envelope<M> | undefined {
    return this.#list.first;
  }

  get sizeWithSystemMessages(): number {
    return this.#list.size;
  }

  push(envelope: Envelope<M>): void {
    this.#list.push(envelope);
    this.#added(envelope);
  }

  unshift(envelope: Envelope<M>): void {
    this.#list.unshift(envelope);
    this.#added(envelope);
  }

  shift(): Envelope<M> {
    const envelope = this.#list.first as Envelope<M>;
    this.remove(envelope);
    return envelope;
  }

  /** Does nothing if the envelope is not in the list. */
  remove(envelope: Envelope<M>): void {
    if (!envelope.isQueued) return;
    this.#list.remove(envelope);
    envelope.isQueued = false;
    if (envelope.kind !== 'system') this.size--;
    if (envelope.kind === 'tell') this.tells--;
  }

  drain(): Envelope<M>[] {
    const envelopes = nodesOf(this.#list);
    for (const envelope of envelopes) this.remove(envelope);
    return envelopes;
  }

  #added(envelope: Envelope<M>): void {
    envelope.isQueued = true;
    if (envelope.kind !== 'system') this.size++;
    if (envelope.kind === 'tell') this.tells++;
  }
}
