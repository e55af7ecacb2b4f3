// Tells an outage, which the client's reconnection mends, from a loss that nothing will.
import { hasName } from '../core/failure.js';
import { propertyOf } from '../core/inspect.js';
import { now } from '../core/schedule/now.js';
import type { JetStreamConsumer, ConsumerInfo } from './client.js';
import { type ConsumerConfig, readConfig } from './consumer-config.js';

/** The pause before something that has failed is tried again. */
export const RETRY_MS = 250;
/** A cluster that is choosing a leader can deny a consumer for a moment. */
const NOT_FOUND_GRACE_MS = 2000;

// By name, since the client is not ours to import.
const FATAL_ERRORS = ['ClosedConnectionError', 'DrainingConnectionError', 'PermissionViolationError'];
const NOT_FOUND_ERRORS = ['ConsumerNotFoundError', 'StreamNotFoundError'];

function hasAnyName(names: readonly string[], error: unknown): boolean {
  return names.some((name) => hasName(error, name) || hasName(propertyOf(error, 'cause'), name));
}

function isFatal(error: unknown): boolean {
  const isBadRequest = hasName(error, 'JetStreamStatusError') && propertyOf(error, 'code') === 400;
  return isBadRequest || hasAnyName(FATAL_ERRORS, error);
}

export class ConnectionMonitor {
  /** As of the server's latest answer. */
  config: ConsumerConfig | undefined;
  /** Once it is set, nothing more is asked or reported. */
  isEnded = false;
  readonly #consumer: JetStreamConsumer;
  readonly #onFailure: (error: unknown) => void;
  #checking: Promise<boolean> | undefined;
  #notFoundSince: number | undefined;

  constructor(consumer: JetStreamConsumer, onFailure: (error: unknown) => void) {
    this.#consumer = consumer;
    this.#onFailure = onFailure;
  }

  /** Whether the consumer answers. It never rejects. */
  check(): Promise<boolean> {
    if (this.isEnded) return Promise.resolve(false);
    return (this.#checking ??= this.#ask().finally(() => (this.#checking = undefined)));
  }

  /** Takes the error of any request. */
  reportError(error: unknown): void {
    if (isFatal(error)) return this.fail(error);
    if (!hasAnyName(NOT_FOUND_ERRORS, error)) return;
    this.#notFoundSince ??= now();
    if (now() - this.#notFoundSince >= NOT_FOUND_GRACE_MS) this.fail(error);
  }

  /** The consumer has answered, so an earlier denial has passed. */
  reportAnswer(): void {
    this.#notFoundSince = undefined;
  }

  fail(error: unknown): void {
    if (this.isEnded) return;
    this.isEnded = true;
    this.#onFailure(error);
  }

  async #ask(): Promise<boolean> {
    let info: ConsumerInfo;
    try {
      info = await this.#consumer.info();
    } catch (error) {
      // Only an unbroken run of denials counts, and not one at each end of an outage.
      if (!hasAnyName(NOT_FOUND_ERRORS, error)) this.#notFoundSince = undefined;
      this.reportError(error);
      return false;
    }
    this.reportAnswer();
    try {
      this.config = readConfig(info);
    } catch (error) {
      this.fail(error);
    }
    return !this.isEnded;
  }
}
