// Sends acknowledgements, and makes sure that they arrive. When a connection breaks, the client silently drops whatever
// it had not yet written. Invariants:
// - One batch of acknowledgements is in flight at a time, and the next batch collects meanwhile.
// - A batch is written synchronously and ends with a request. So an answer to that request confirms the whole batch.
// - A batch that is not confirmed is sent again, until the source fails.
import { plural } from '../core/arguments.js';
import { codedError } from '../core/errors.js';
import { type Failure, hasName, withCause } from '../core/failure.js';
import { now } from '../core/schedule/now.js';
import { RESOLVED } from '../core/schedule/time-slice.js';
import { startTimer, type StopTimer } from '../core/schedule/timers.js';
import { type AckKind, allowResend, isAckSent, sendAck } from './ack.js';
import type { JetStreamConsumer, JetStreamMessage } from './client.js';
import { type ConnectionMonitor, RETRY_MS } from './connection-monitor.js';
import type { HeldMessages } from './held-messages.js';

const ACK_TIMEOUT_MS = 2000;
/**
 * We normally resend a batch for as long as an outage lasts. In two cases we give up after this long: the source is
 * closing and the server is silent, or the server replies that nothing is listening for the batch ("no responders").
 */
const GIVE_UP_MS = 30_000;

interface PendingAck {
  readonly message: JetStreamMessage;
  readonly kind: AckKind;
}

interface Batch {
  readonly acks: PendingAck[];
  readonly firstSentAt: number;
  /** Whether the batch must end with a request for the consumer's settings, even if it contains an `ack`. */
  confirmWithInfo: boolean;
  /** Since when the batch has found no responder, although the consumer answers other requests. */
  noResponderSince: number;
}

function emptyBatch(): Batch {
  return { acks: [], firstSentAt: now(), confirmWithInfo: false, noResponderSince: Infinity };
}

export class AckSender {
  /** Whether any acknowledgement is still to be confirmed. */
  isBusy = false;
  readonly #consumer: JetStreamConsumer;
  readonly #monitor: ConnectionMonitor;
  readonly #held: HeldMessages;
  readonly #onChange: () => void;
  #unsent: PendingAck[] = [];
  #closeTimeoutFrom = Infinity;
  #stopTimer: StopTimer | undefined;

  /** `onChange` is called when `unsent` has fallen or `isBusy` has become false. */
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
    if (this.isBusy) return;
    this.isBusy = true;
    void RESOLVED.then(() => this.#sendUntilEmpty(emptyBatch()));
  }

  /** A running source waits out any outage, but a closing source must end. Calling this again restarts the timeout. */
  startCloseTimeout(): void {
    this.#closeTimeoutFrom = now();
  }

  clear(): void {
    this.#stopTimer?.();
    this.#unsent = [];
    this.isBusy = false;
  }

  async #sendUntilEmpty(batch: Batch): Promise<void> {
    while (!this.#monitor.isEnded && batch.acks.length + this.#unsent.length > 0) {
      this.#moveUnsentTo(batch);
      const answer = this.#send(batch);
      this.#onChange();
      const failure = await answer;
      if (failure !== undefined) return this.#retry(batch, failure.error);
      this.#monitor.reportAnswer();
      batch = emptyBatch();
    }
    this.isBusy = false;
    this.#onChange();
  }

  #moveUnsentTo(batch: Batch): void {
    for (const pending of this.#unsent) {
      this.#held.remove(pending.message);
      if (this.#held.isReplaced(pending.message)) continue;
      // If the user's own code has acknowledged the message, we do not overrule that.
      if (!isAckSent(pending.message)) batch.acks.push(pending);
    }
    this.#unsent = [];
  }

  async #send({ acks, confirmWithInfo }: Batch): Promise<Failure | undefined> {
    // We confirm a batch by sending one of its `ack`s last and waiting for the reply, which is cheap for the server. If
    // the batch has no `ack`, we ask for the consumer's settings instead.
    const request = confirmWithInfo ? undefined : acks.find(({ kind }) => kind === 'done');
    try {
      for (const pending of acks) {
        allowResend(pending.message);
        if (pending !== request) sendAck(pending.message, pending.kind);
      }
      if (request === undefined || !(await request.message.ackAck({ timeout: ACK_TIMEOUT_MS })))
        await this.#consumer.info();
      return undefined;
    } catch (error) {
      return { error };
    }
  }

  #retry(batch: Batch, error: unknown): void {
    const monitor = this.#monitor;
    monitor.reportError(error);
    const hasCloseTimedOut = now() - Math.max(batch.firstSentAt, this.#closeTimeoutFrom) >= GIVE_UP_MS;
    const hasNoResponder = now() - batch.noResponderSince >= GIVE_UP_MS;
    if (hasCloseTimedOut || hasNoResponder) {
      const count = plural(batch.acks.length + this.#unsent.length, 'message');
      const text = `the server has not confirmed what became of ${count}, and may deliver them again`;
      monitor.fail(withCause(codedError('ERR_UNCONFIRMED', text), error));
    }
    if (monitor.isEnded) return;
    void this.#diagnose(batch, error);
    this.#stopTimer = startTimer(RETRY_MS, () => void this.#sendUntilEmpty(batch));
  }

  /** The error of an acknowledgement does not show whether the consumer can be reached, so we ask separately. */
  async #diagnose(batch: Batch, error: unknown): Promise<void> {
    if (!(await this.#monitor.check())) {
      batch.noResponderSince = Infinity;
    } else if (hasName(error, 'TimeoutError')) {
      // The consumer is there, but did not answer the `ack` in time, and perhaps never will. From version 2.10, the server
      // ignores an `ack` for a message that a recreated or reset consumer has not delivered. So we use another request.
      batch.confirmWithInfo = true;
    } else {
      batch.noResponderSince = Math.min(batch.noResponderSince, now());
    }
  }
}
