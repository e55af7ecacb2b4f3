// Tells an outage, which the client's reconnection mends, from a loss that nothing will.
import { hasName } from '../core/failure.js';
import { propertyOf } from '../core/inspect.js';
import { now } from '../core/schedule/now.js';
import type { JetStreamConsumer, ConsumerInfo } from './client.js';
import { type Terms, termsOf } from './terms.js';

/** The pause before something that has failed is tried again. */
export const RETRY_MS = 250;
/** A cluster that is choosing a leader can deny a consumer for a moment. */
const MISSING_MS = 2000;

// By name, since the client is not ours to import.
const FINAL = ['ClosedConnectionError', 'DrainingConnectionError', 'PermissionViolationError'];
const MISSING = ['ConsumerNotFoundError', 'StreamNotFoundError'];

function isAmong(names: readonly string[], error: unknown): boolean {
  return names.some((name) => hasName(error, name) || hasName(propertyOf(error, 'cause'), name));
}

function isFinal(error: unknown): boolean {
  const isBadRequest = hasName(error, 'JetStreamStatusError') && propertyOf(error, 'code') === 400;
  return isBadRequest || isAmong(FINAL, error);
}

export class Contact {
  /** As of the server's latest answer. */
  terms: Terms | undefined;
  /** Once it is set, nothing more is asked or reported. */
  over = false;
  readonly #consumer: JetStreamConsumer;
  readonly #onLost: (error: unknown) => void;
  #checking: Promise<boolean> | undefined;
  #missingSince: number | undefined;

  constructor(consumer: JetStreamConsumer, onLost: (error: unknown) => void) {
    this.#consumer = consumer;
    this.#onLost = onLost;
  }

  /** Whether the consumer answers. It never rejects. */
  check(): Promise<boolean> {
    if (this.over) return Promise.resolve(false);
    return (this.#checking ??= this.#ask().finally(() => (this.#checking = undefined)));
  }

  /** Takes the error of any request. */
  judge(error: unknown): void {
    if (isFinal(error)) return this.lose(error);
    if (!isAmong(MISSING, error)) return;
    this.#missingSince ??= now();
    if (now() - this.#missingSince >= MISSING_MS) this.lose(error);
  }

  /** The consumer has answered, so an earlier denial has passed. */
  answered(): void {
    this.#missingSince = undefined;
  }

  lose(error: unknown): void {
    if (this.over) return;
    this.over = true;
    this.#onLost(error);
  }

  async #ask(): Promise<boolean> {
    let info: ConsumerInfo;
    try {
      info = await this.#consumer.info();
    } catch (error) {
      // Only an unbroken run of denials counts, and not one at each end of an outage.
      if (!isAmong(MISSING, error)) this.#missingSince = undefined;
      this.judge(error);
      return false;
    }
    this.answered();
    try {
      this.terms = termsOf(info);
    } catch (error) {
      this.lose(error);
    }
    return !this.over;
  }
}
