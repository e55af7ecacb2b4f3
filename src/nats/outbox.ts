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
import { type Contact, RETRY_MS } from './contact.js';
import type { Leases } from './leases.js';
import { allowAnother, hasVerdict, send, type Verdict } from './verdict.js';

const ANSWER_MS = 2000;
const LONGEST_ANSWER_MS = 16_000;
/** How long a source that has closed waits for the server. */
const PATIENCE_MS = 30_000;

interface Letter {
  readonly message: JetStreamMessage;
  readonly verdict: Verdict;
}

export class Outbox {
  /** Whether any verdict is still to be confirmed. */
  busy = false;
  readonly #consumer: JetStreamConsumer;
  readonly #contact: Contact;
  readonly #leases: Leases;
  readonly #advanced: () => void;
  #unsent: Letter[] = [];
  #closedAt = Infinity;
  #answerMs = ANSWER_MS;
  #stopTimer: StopTimer | undefined;

  constructor(consumer: JetStreamConsumer, contact: Contact, leases: Leases, advanced: () => void) {
    this.#consumer = consumer;
    this.#contact = contact;
    this.#leases = leases;
    this.#advanced = advanced;
  }

  get unsent(): number {
    return this.#unsent.length;
  }

  post(message: JetStreamMessage, verdict: Verdict): void {
    if (this.#contact.over) return;
    this.#unsent.push({ message, verdict });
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
  async #deliver(group: Letter[], since: number): Promise<void> {
    const contact = this.#contact;
    while (!contact.over && group.length + this.#unsent.length > 0) {
      this.#gather(group);
      const answer = this.#send(group);
      this.#advanced();
      const failure = await answer;
      if (failure !== undefined) return this.#retry(group, since, failure);
      contact.answered();
      this.#answerMs = ANSWER_MS;
      [group, since] = [[], now()];
    }
    this.busy = false;
    this.#advanced();
  }

  #gather(group: Letter[]): void {
    for (const letter of this.#unsent) {
      this.#leases.remove(letter.message);
      // A verdict that the user's own code gave stands.
      if (!hasVerdict(letter.message)) group.push(letter);
    }
    this.#unsent = [];
  }

  async #send(group: readonly Letter[]): Promise<Failure | undefined> {
    // An acknowledgement is the better request: it is cheap, and waits in the consumer's own queue behind the rest.
    const request = group.find(({ verdict }) => verdict === 'done');
    try {
      for (const letter of group) {
        allowAnother(letter.message);
        if (letter !== request) send(letter.message, letter.verdict);
      }
      if (request === undefined || !(await request.message.ackAck({ timeout: this.#answerMs })))
        await this.#consumer.info();
      return undefined;
    } catch (error) {
      return { error };
    }
  }

  #retry(group: Letter[], since: number, { error }: Failure): void {
    const contact = this.#contact;
    contact.judge(error);
    if (now() - Math.max(since, this.#closedAt) >= PATIENCE_MS) {
      const count = plural(group.length + this.#unsent.length, 'message');
      const text = `the server has not confirmed what became of ${count}, and may deliver them again`;
      contact.lose(withCause(codedError('ERR_UNCONFIRMED', text), error));
    }
    if (contact.over) return;
    // An acknowledgement fails in the same way whether or not its consumer and connection still exist.
    void contact.check().then((reached) => {
      // The server is there but slow, or the group is huge. With the same wait it would be sent again for ever.
      if (reached) this.#answerMs = Math.min(this.#answerMs * 2, LONGEST_ANSWER_MS);
    });
    this.#stopTimer = startTimer(RETRY_MS, () => void this.#deliver(group, since));
  }
}
