// Chooses how many messages a pull asks for. The server writes all of them to the connection at once, so a pull that is
// too large overflows the server's buffer, or holds up every other answer on a slow link. The client can limit a pull by
// count or by bytes, but not by both. So we limit the count, and estimate the rest from the pulls before.
import { now } from '../core/schedule/now.js';
import type { JetStreamMessage } from './client.js';
import { PULL_MS } from './consumer-config.js';

/** The server disconnects a client once it has buffered twice this much. The buffered messages then wait out `ack_wait`. */
const MOST_PULL_BYTES = 32 * 2 ** 20;
/** The largest message that a server accepts by default. */
const FIRST_MESSAGE_BYTES = 2 ** 20;
/** The server sends nothing after `PULL_MS`. If a message arrives this long after the request, the link delayed it. */
const SLOW_PULL_MS = 2 * PULL_MS;

function sizeOf(message: JetStreamMessage & { readonly data?: { readonly length: number } }): number {
  return message.data?.length ?? 0;
}

export class PullSizer {
  /** The average wait for each message, in the last pull that brought any. */
  msPerMessage = 0;
  /** The size to expect. It rises at once for a larger message, and falls by half with each pull of smaller messages. */
  #messageBytes = FIRST_MESSAGE_BYTES;
  /** About how many messages the link carries in `PULL_MS`. */
  #linkLimit = Infinity;
  #pullStartedAt = 0;
  #received = 0;

  /** Starts measuring a new pull, and returns the most messages that the pull should ask for. */
  startPull(): number {
    this.#updateLinkLimit();
    this.#pullStartedAt = now();
    this.#received = 0;
    return Math.max(1, Math.floor(Math.min(MOST_PULL_BYTES / this.#messageBytes, this.#linkLimit)));
  }

  record(message: JetStreamMessage): void {
    if (this.#received++ === 0) this.#messageBytes /= 2;
    this.#messageBytes = Math.max(this.#messageBytes, sizeOf(message), 1);
    this.msPerMessage = (now() - this.#pullStartedAt) / this.#received;
  }

  #updateLinkLimit(): void {
    const wasSlow = this.msPerMessage * this.#received > SLOW_PULL_MS;
    // A pull may have been slow only because of an outage or a blocked thread, so the limit must be able to recover.
    // After a fast pull, we allow at least twice as many messages as that pull brought.
    this.#linkLimit = wasSlow ? PULL_MS / this.msPerMessage : Math.max(this.#linkLimit, 2 * this.#received);
  }
}
