// Gets verdicts to the server. The client drops what it had not written when a connection broke, and does not say so.
// Invariants:
// - One group of verdicts is on its way at a time, and the next gathers meanwhile.
// - A group is written in one stack, and ends with a request. So an answer to that means that all of it arrived.
// - A group that gets no answer is sent again, until the contact is over.
import { plural } from '../core/arguments.js';
import { RESOLVED } from '../core/schedule/time-slice.js';
import { startTimer, type StopTimer } from '../core/schedule/timers.js';
import { codedError } from '../core/errors.js';
import { type Failure, withCause } from '../core/failure.js';
import { now } from '../core/schedule/now.js';
import type { JetStreamConsumer, JetStreamMessage } from './client.js';
import { type ConnectionMonitor, RETRY_MS } from './connection-monitor.js';
import type { HeldMessages } from './held-messages.js';
import { allowResend, isAckSent, sendAck, type AckKind } from './ack.js';

const ACK_TIMEOUT_MS = 2000;
const LONGEST_ANSWER_MS = 16_000;
/** How long a source that has closed waits for the server. */
const CLOSE_TIMEOUT_MS = 30_000;

interface PendingAck {
  readonly message: JetStreamMessage;
  readonly kind: AckKind;
}

export class AckSender {
  /** Whether any verdict is still to be confirmed. */
  busy = false;
  readonly #consumer: JetStreamConsumer;
  readonly #monitor: ConnectionMonitor;
  readonly #held: HeldMessages;
  readonly #onChange: () => void;
  #unsent: PendingAck[] = [];
  #closedAt = Infinity;
  #answerMs = ACK_TIMEOUT_MS;
  #stopTimer: StopTimer | undefined;

  constructor(
    consumer: JetStreamConsumer,
    monitor: ConnectionMonitor,
    held: HeldMessages,
    onChange: () => void,
  ) {
    this.#consumer = consumer;
    this.#monitor = monitor;
    this.#held = held;
    this.#onChange = onChange;
  }

  get unsent(): number {
    return this.#unsent.length;
  }

  enqueue(message: JetStreamMessage, kind: AckKind): void {
    if (this.#monitor.isEnded) return;
    this.#unsent.push({ message, kind });
    if (this.busy) return;
    this.busy = true;
    void RESOLVED.then(() => this.#deliver([], now()));
  }

  /** From now on, an outage is waited for only so long. */
  close(): void {
    this.#closedAt = now();
  }

  clear(): void {
    this.#stopTimer?.();
    this.#unsent = [];
    this.busy = false;
  }

  /** `group` is what the last attempt left unconfirmed, and `since` the time of the first. */
  async #deliver(group: PendingAck[], since: number): Promise<void> {
    const monitor = this.#monitor;
    while (!monitor.isEnded && group.length + this.#unsent.length > 0) {
      this.#gather(group);
      const answer = this.#send(group);
      this.#onChange();
      const failure = await answer;
      if (failure !== undefined) return this.#retry(group, since, failure);
      monitor.reportAnswer();
      this.#answerMs = ACK_TIMEOUT_MS;
      [group, since] = [[], now()];
    }
    this.busy = false;
    this.#onChange();
  }

  #gather(group: PendingAck[]): void {
    for (const pending of this.#unsent) {
      this.#held.remove(pending.message);
      // A verdict that the user's own code gave stands.
      if (!isAckSent(pending.message)) group.push(pending);
    }
    this.#unsent = [];
  }

  async #send(group: readonly PendingAck[]): Promise<Failure | undefined> {
    // An acknowledgement is the better request: it is cheap, and waits in the consumer's own queue behind the rest.
    const request = group.find(({ kind }) => kind === 'done');
    try {
      for (const pending of group) {
        allowResend(pending.message);
        if (pending !== request) sendAck(pending.message, pending.kind);
      }
      if (request === undefined || !(await request.message.ackAck({ timeout: this.#answerMs })))
        await this.#consumer.info();
      return undefined;
    } catch (error) {
      return { error };
    }
  }

  #retry(group: PendingAck[], since: number, { error }: Failure): void {
    const monitor = this.#monitor;
    monitor.reportError(error);
    if (now() - Math.max(since, this.#closedAt) >= CLOSE_TIMEOUT_MS) {
      const count = plural(group.length + this.#unsent.length, 'message');
      const text = `the server has not confirmed what became of ${count}, and may deliver them again`;
      monitor.fail(withCause(codedError('ERR_UNCONFIRMED', text), error));
    }
    if (monitor.isEnded) return;
    // An acknowledgement fails in the same way whether or not its consumer and connection still exist.
    void monitor.check().then((reached) => {
      // The server is there but slow, or the group is huge. With the same wait it would be sent again for ever.
      if (reached) this.#answerMs = Math.min(this.#answerMs * 2, LONGEST_ANSWER_MS);
    });
    this.#stopTimer = startTimer(RETRY_MS, () => void this.#deliver(group, since));
  }
}
