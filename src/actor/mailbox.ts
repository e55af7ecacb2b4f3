// The calls that wait for an actor of any kind: a bounded channel of envelopes, and the callers who wait for them.
//
// Invariants:
// - Envelopes leave in the order in which they entered the channel's buffer, and calls enter it in the order in which
//   they were made.
// - A call that has not been taken is in the buffer, or else among the channel's blocked senders.
// - A caller that gives up takes its envelope with it, which frees its place at once.
import { BoundedBuffer } from '../channel/bounded-buffer.js';
import { nodesOf } from '../core/collections/list.js';
import { ignore } from '../core/failure.js';
import { checkRunOptions, type RunOptions, throwIfAborted } from '../core/options.js';
import { Job } from '../core/run/job.js';
import { done, rejected } from '../core/schedule/time-slice.js';
import type { Resource } from '../core/wait/resource.js';
import { WaitLimit } from '../core/wait/wait-limit.js';
import { internalWaiter, isCancelPending, Waiter } from '../core/wait/waiter.js';
import { type CallKind, Envelope, EnvelopeList } from './envelope.js';

/**
 * Whatever takes envelopes from a mailbox. Callers wait for the consumer as their resource, so the consumer must
 * forward `withdrawn` to its mailbox.
 */
export interface Consumer extends Resource {
  readonly isStopping: boolean;
  /**
   * Set if only `tell`s use up the capacity. The caller of an `ask` waits for the result anyway, so it needs no
   * backpressure.
   */
  readonly limitsOnlyTells?: boolean;
  stoppedError(operation: string): Error;
  /** How many envelopes could start now. */
  freeSlots(): number;
  /** The mailbox has changed. This must run none of the user's code in the caller's stack. */
  wake(): void;
}

export interface MailboxLimits {
  readonly capacity: number;
  readonly maxWaiting: number;
}

/**
 * The queue that a mailbox's callers join. A waiter has to be in a queue, because that is how diagnostics tell a call
 * that waits from a call that runs. The envelopes already keep the callers in order, and a second linked list would add
 * a tenth to the cost of a call. So this queue only counts.
 */
class CallerCount {
  size = 0;

  push(): void {
    this.size++;
  }

  unshift(): void {
    this.size++;
  }

  remove(): void {
    this.size--;
  }
}

export class Mailbox<M> {
  readonly #consumer: Consumer;
  readonly #channel: BoundedBuffer<Envelope<M>, EnvelopeList<M>>;
  /** The callers whose call has not been taken, whether it is in the buffer or blocked. */
  readonly #callers = new CallerCount();

  constructor(consumer: Consumer, limits: MailboxLimits) {
    this.#consumer = consumer;
    this.#channel = new BoundedBuffer(new EnvelopeList(), limits.capacity, new WaitLimit(limits));
  }

  get limits(): MailboxLimits {
    return { capacity: this.#channel.capacity, maxWaiting: this.#channel.waitLimit.maxWaiting };
  }

  /** Whether an `ask` or a `tell` is waiting. */
  get hasCalls(): boolean {
    return this.#channel.hasItem;
  }

  /** Whether nothing is waiting, not even a system message. */
  get isEmpty(): boolean {
    return this.#channel.buffer.first === undefined && this.#channel.senders.size === 0;
  }

  stats(): { queued: number; capacity: number; waiting: number; refused: number } {
    const { buffer, capacity, waitLimit } = this.#channel;
    return { queued: buffer.size, capacity, waiting: this.#callers.size, refused: waitLimit.refused };
  }

  describe(): string {
    const { queued, capacity, waiting } = this.stats();
    return `mailbox ${queued}/${capacity} full, ${waiting} waiting`;
  }

  /** Makes a call. Set `mustAccept` for a call that neither `maxWaiting` nor a timeout of 0 may refuse. */
  send<R>(kind: CallKind, message: M, options: RunOptions | undefined, mustAccept = false): Promise<R> {
    const consumer = this.#consumer;
    const isPlainAsk = kind === 'ask' && options === undefined && !consumer.isStopping;
    if (!isPlainAsk || !this.#channel.waitLimit.allowsWaiting(this.#callers.size)) {
      const answer = this.#answerAtOnce(kind, message, options, mustAccept);
      if (answer !== undefined) return answer as Promise<R>;
    }
    const askOptions = kind === 'ask' ? options : undefined;
    const envelope = new Envelope(kind, message, new Job(consumer, askOptions?.signal), askOptions);
    const caller = new Waiter(consumer, kind, envelope, envelope.job).join(this.#callers);
    envelope.caller = caller;
    if (this.#canAccept()) this.#channel.buffer.push(envelope);
    else this.#block(envelope);
    consumer.wake();
    const result = caller.wait<R>(options);
    if (options !== undefined) caller.limitPhase('waiting', options.waitTimeout);
    return result;
  }

  tryTell(message: M): boolean {
    if (this.#consumer.isStopping || !this.#canAccept()) return false;
    this.#channel.buffer.push(new Envelope('tell', message, new Job(this.#consumer)));
    this.#consumer.wake();
    return true;
  }

  /** Queues the actor's own work behind the accepted calls, even if the mailbox is full. */
  sendSystem(message: M, job: Job): Envelope<M> {
    const envelope = new Envelope('system', message, job);
    this.#channel.buffer.push(envelope);
    this.#consumer.wake();
    return envelope;
  }

  /** Takes out the next envelope, if there is any. The channel gives its place to the first blocked call. */
  take(): Envelope<M> | undefined {
    const channel = this.#channel;
    if (channel.buffer.first?.kind === 'system') {
      // With a capacity of 0, a blocked call never gets a place in the buffer, so a run of timer ticks could hold it
      // up for ever. Let the first such call in behind the ticks.
      if (channel.buffer.size === 0 && channel.hasItem) channel.buffer.push(channel.shift());
      return channel.buffer.shift();
    }
    if (!channel.hasItem) return undefined;
    const envelope = channel.shift();
    envelope.caller?.leave();
    return envelope;
  }

  /** Undoes `take` for a call that has not started after all. The call goes to the front. */
  putBack(envelope: Envelope<M>): void {
    if (envelope.kind === 'ask' && !envelope.caller?.pending) return;
    this.#channel.buffer.unshift(envelope);
    if (envelope.kind === 'ask') envelope.caller?.joinFront(this.#callers);
  }

  /** Takes out an envelope that is no longer wanted, if it is still here. */
  remove(envelope: Envelope<M>): void {
    const channel = this.#channel;
    channel.buffer.remove(envelope);
    envelope.blockedSend?.discard();
    for (let next = channel.senders.first; next !== undefined; next = channel.senders.first) {
      if (!this.#hasRoom() || isCancelPending(next.payload.caller)) break;
      channel.buffer.push(next.payload);
      next.grant();
    }
  }

  /** A caller has given up, by its signal or a timeout. */
  withdrawn(caller: Waiter): void {
    if (caller.payload instanceof Envelope) this.remove(caller.payload as Envelope<M>);
    // The consumer may be waiting for a pause to end, or a stop may be waiting for a restart, only in order to run this
    // call. If no call is left, that wait can end.
    if (!this.hasCalls) this.#consumer.wake();
  }

  /** The calls that have not been taken, and whose callers are waiting. */
  awaitedCalls(): Envelope<M>[] {
    const { buffer, senders } = this.#channel;
    const envelopes = [...nodesOf(buffer), ...nodesOf(senders).map(({ payload }) => payload)];
    return envelopes.filter(({ caller }) => caller?.pending);
  }

  /** Empties the mailbox and rejects the waiting callers. Returns the accepted `tell`s, which have no caller to reject. */
  rejectAll(errorFor: (kind: string) => unknown): Envelope<M>[] {
    const { buffer, senders } = this.#channel;
    const awaited = this.awaitedCalls();
    const tells = buffer.drain().filter(({ kind }) => kind === 'tell');
    while (senders.first !== undefined) senders.first.discard();
    for (const { caller, kind } of awaited) caller?.fail(errorFor(kind));
    return tells;
  }

  /** Settles a call that needs no waiter, because the call is refused or is a `tell` for which there is room. */
  #answerAtOnce(
    kind: CallKind,
    message: M,
    options: RunOptions | undefined,
    mustAccept: boolean,
  ): Promise<void> | undefined {
    const consumer = this.#consumer;
    try {
      checkCallOptions(options);
      if (consumer.isStopping) throw consumer.stoppedError(kind);
      if (kind === 'tell' && this.tryTell(message)) return done(consumer, kind);
      if (!mustAccept && !this.#channel.waitLimit.allowsWaiting(this.#callers.size, options))
        this.#refuseIfWaiting(kind, options);
      return undefined;
    } catch (error) {
      return rejected(consumer, kind, error);
    }
  }

  /** A call that is about to start passes through the buffer, even if the capacity is 0. */
  #hasRoom(): boolean {
    const { hasRoom, buffer, capacity } = this.#channel;
    if (hasRoom || buffer.size < this.#consumer.freeSlots()) return true;
    return this.#consumer.limitsOnlyTells === true && buffer.tells < capacity;
  }

  #canAccept(): boolean {
    return this.#channel.senders.size === 0 && this.#hasRoom();
  }

  /** When the channel accepts the envelope, a `tell` is over. The caller of an `ask` goes on waiting, for the result. */
  #block(envelope: Envelope<M>): void {
    const accepted = envelope.kind === 'tell' ? () => envelope.caller?.grant() : ignore;
    envelope.blockedSend = internalWaiter(this.#consumer, '', envelope, accepted, ignore).join(
      this.#channel.senders,
    );
  }

  /**
   * Throws if the call would have to wait and is not allowed to. A call never starts in its caller's stack, so every
   * call spends at least a microtask in the mailbox. That delay is not waiting, so the calls that are about to start
   * are not counted.
   */
  #refuseIfWaiting(kind: CallKind, options: RunOptions | undefined): void {
    const { buffer, senders, waitLimit } = this.#channel;
    let slots = this.#consumer.freeSlots();
    if (kind === 'ask' && buffer.size + buffer.systemMessages + senders.size < slots) return;
    let waiting = this.#callers.size;
    for (let next = buffer.first; next !== undefined && slots > 0; next = next.next, slots--) {
      if (next.kind === 'ask') waiting--;
    }
    const refusal = waitLimit.refusal(this.#consumer, kind, waiting, options);
    if (refusal !== undefined) throw refusal;
  }
}

/** Throws for bad options, and throws the reason of a signal that is aborted already. */
export function checkCallOptions(options: RunOptions | undefined): void {
  checkRunOptions(options);
  throwIfAborted(options?.signal);
}
