import type { JetStreamMessage } from './client.js';

/** What the server is told of a message. A number gives it back, to be delivered after that many milliseconds. */
export type Verdict = 'done' | 'discard' | number;

const FIRST_DELAY = 1000;
const LAST_DELAY = 60_000;
/** The server reads a delay as whole nanoseconds in 64 bits, and takes one that it cannot read for none. */
const LONGEST_DELAY = 1e12;

/** The server counts the deliveries, so the delay grows whichever worker gets the message. */
export function growingDelay(message: JetStreamMessage): number {
  return Math.min(FIRST_DELAY * 2 ** (message.info.deliveryCount - 1), LAST_DELAY);
}

export function send(message: JetStreamMessage, verdict: Verdict): void {
  if (verdict === 'done') message.ack();
  // With no reason, since an older server ignores a `term` that has one.
  else if (verdict === 'discard') message.term();
  else message.nak(Math.min(Math.ceil(verdict), LONGEST_DELAY));
}

// The client sends one verdict for a message, even if it was lost with the connection, and notes that in a field that
// is not in its types. Should the field go, a lost verdict costs a redelivery after `ack_wait`, and nothing else.
type Marked = JetStreamMessage & { didAck?: boolean };

export function hasVerdict(message: Marked): boolean {
  return message.didAck === true;
}

export function allowAnother(message: Marked): void {
  if (hasVerdict(message)) message.didAck = false;
}
