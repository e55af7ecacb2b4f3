import type { JetStreamMessage } from './client.js';

/** What the server is told of a message. A number gives it back, to be delivered after that many milliseconds. */
export type AckKind = 'done' | 'discard' | number;

const FIRST_DELAY = 1000;
const LAST_DELAY = 60_000;
/** The server reads a delay as whole nanoseconds in 64 bits, and takes one that it cannot read for none. */
const LONGEST_DELAY = 1e12;

/** The server counts the deliveries, so the delay grows whichever worker gets the message. */
export function backoffDelay(message: JetStreamMessage): number {
  return Math.min(FIRST_DELAY * 2 ** (message.info.deliveryCount - 1), LAST_DELAY);
}

export function sendAck(message: JetStreamMessage, kind: AckKind): void {
  if (kind === 'done') message.ack();
  // With no reason, since an older server ignores a `term` that has one.
  else if (kind === 'discard') message.term();
  else message.nak(Math.min(Math.ceil(kind), LONGEST_DELAY));
}

// The client sends one verdict for a message, even if it was lost with the connection, and notes that in a field that
// is not in its types. Should the field go, a lost verdict costs a redelivery after `ack_wait`, and nothing else.
type Marked = JetStreamMessage & { didAck?: boolean };

export function isAckSent(message: Marked): boolean {
  return message.didAck === true;
}

export function allowResend(message: Marked): void {
  if (isAckSent(message)) message.didAck = false;
}
