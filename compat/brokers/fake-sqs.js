// One standard SQS queue in memory, with the methods of the SDK's `SQS` class that the recipe calls. It follows the
// rules in the SQS API reference, and never opens a connection.
import { sleep } from '../../dist/node/index.js';

export const QUEUE_URL = 'orders';

const MAX_VISIBILITY = 12 * 60 * 60;
const LATENCY = 50;

export class FakeSQS {
  /** The messages that have not been deleted. */
  messages = [];
  /** The name of each request, in order. */
  requests = [];
  /** The broken rules. The recipe logs some errors and goes on, so a rejection alone would not fail a test. */
  violations = [];
  /** A request rejects with the error that this function returns for its name, if any. */
  requestFault = () => undefined;
  /** An entry of a batch fails if this function returns true for its message. */
  entryFault = () => false;
  openPolls = 0;

  add(bodies) {
    for (const body of bodies) this.messages.push({ body: `${body}`, visibleAt: 0, receiveCount: 0 });
  }

  visible() {
    return this.messages.filter(({ visibleAt }) => visibleAt <= Date.now());
  }

  async receiveMessage(request, { abortSignal } = {}) {
    const { MaxNumberOfMessages = 1, WaitTimeSeconds = 0, VisibilityTimeout = 30 } = request;
    this.#checkInteger('MaxNumberOfMessages', MaxNumberOfMessages, 1, 10);
    this.#checkInteger('WaitTimeSeconds', WaitTimeSeconds, 0, 20);
    this.#checkInteger('VisibilityTimeout', VisibilityTimeout, 0, MAX_VISIBILITY);
    const deadline = Date.now() + WaitTimeSeconds * 1000;
    this.openPolls++;
    try {
      await this.#arrive('receive', request, abortSignal);
      while (this.visible().length === 0 && Date.now() < deadline)
        await sleep(LATENCY, { signal: abortSignal });
    } finally {
      this.openPolls--;
    }

    const Messages = this.visible()
      .slice(0, MaxNumberOfMessages)
      .map((message) => {
        message.receiveCount++;
        message.handle = crypto.randomUUID();
        message.visibleAt = Date.now() + VisibilityTimeout * 1000;
        return { Body: message.body, ReceiptHandle: message.handle };
      });
    // An empty response has no list at all.
    return Messages.length > 0 ? { Messages } : {};
  }

  /** With a handle from an earlier receive, the request succeeds but deletes nothing. */
  async deleteMessage(request) {
    this.#check(typeof request.ReceiptHandle === 'string', 'ReceiptHandle is missing');
    await this.#arrive('delete', request);
    this.messages = this.messages.filter(({ handle }) => handle !== request.ReceiptHandle);
    return {};
  }

  async changeMessageVisibilityBatch(request) {
    const { Entries } = request;
    this.#checkInteger('The number of entries', Entries.length, 1, 10);
    this.#check(new Set(Entries.map(({ Id }) => Id)).size === Entries.length, 'The ids are not distinct');
    for (const { Id, VisibilityTimeout } of Entries) {
      this.#check(typeof Id === 'string' && /^[\w-]{1,80}$/.test(Id), `The id ${Id} is invalid`);
      this.#checkInteger('VisibilityTimeout', VisibilityTimeout, 0, MAX_VISIBILITY);
    }
    await this.#arrive('changeVisibility', request);

    const [Successful, Failed] = [[], []];
    for (const { Id, ReceiptHandle, VisibilityTimeout } of Entries) {
      const message = this.messages.find(({ handle }) => handle === ReceiptHandle);
      if (message === undefined) Failed.push({ Id, Code: 'ReceiptHandleIsInvalid', SenderFault: true });
      else if (message.visibleAt <= Date.now())
        Failed.push({ Id, Code: 'MessageNotInflight', SenderFault: true });
      else if (this.entryFault(message)) Failed.push({ Id, Code: 'InternalError', SenderFault: false });
      else {
        message.visibleAt = Date.now() + VisibilityTimeout * 1000;
        Successful.push({ Id });
      }
    }
    return Failed.length > 0 ? { Successful, Failed } : { Successful };
  }

  async #arrive(name, { QueueUrl }, signal) {
    this.#check(QueueUrl === QUEUE_URL, `The queue ${QueueUrl} does not exist`);
    this.requests.push(name);
    await sleep(LATENCY, { signal });
    const error = this.requestFault(name);
    if (error) throw error;
  }

  #checkInteger(name, value, min, max) {
    const isValid = Number.isInteger(value) && value >= min && value <= max;
    this.#check(isValid, `${name} must be an integer from ${min} to ${max}, got ${value}`);
  }

  #check(isValid, violation) {
    if (isValid) return;
    this.violations.push(violation);
    throw new Error(violation);
  }
}
