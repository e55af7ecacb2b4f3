// The acknowledgements that a message can get. As in NATS itself, the word also covers `nak` and `term`.
import type { JetStreamMessage } from './client.js';

/** What to tell the server about a message. A number asks for redelivery after that many milliseconds. */
export type AckKind = 'done' | 'discard' | number;

const FIRST_BACKOFF_MS = 1000;
const LONGEST_BACKOFF_MS = 60_000;
/** The server reads a delay as whole nanoseconds in 64 bits. If the delay does not fit, the server redelivers at once. */
const LONGEST_DELAY_MS = 1e12;

/** The server counts the deliveries, so the delay grows whichever worker gets the message. */
export function backoffDelay(message: JetStreamMessage): number {
  return Math.min(FIRST_BACKOFF_MS * 2 ** (message.info.deliveryCount - 1), LONGEST_BACKOFF_MS);
}

export function sendAck(message: JetStreamMessage, kind: AckKind): void {
  if (kind === 'done') message.ack();
  // We give no reason, because an older server ignores a `term` that has a reason.
  else if (kind === 'discard') message.term();
  else message.nak(Math.min(Math.ceil(kind), LONGEST_DELAY_MS));
}

// The client refuses to acknowledge a message twice, even if the first acknowledgement was lost with the connection. It
// records the first in `didAck`, a field that is not in its types, and we clear that field to send again. If a later
// client drops the field, a lost acknowledgement only means that the message is redelivered after `ack_wait`.
type WithAckFlag = JetStreamMessage & { didAck?: boolean };

export function isAckSent(message: WithAckFlag): boolean {
  return message.didAck === true;
}

export function allowResend(message: WithAckFlag): void {
  if (isAckSent(message)) message.didAck = false;
}
