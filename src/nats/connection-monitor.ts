// Decides whether a failed request means an outage or a permanent failure. The client reconnects by itself, so the
// source waits for an outage to pass. A permanent failure, such as a deleted consumer, fails the run.
import { hasName } from '../core/failure.js';
import { propertyOf } from '../core/inspect.js';
import { Alarm } from '../core/schedule/alarm.js';
import { now } from '../core/schedule/now.js';
import type { JetStreamConsumer, ConsumerInfo } from './client.js';
import { type ConsumerConfig, readConfig } from './consumer-config.js';

/** The pause before a failed request is tried again. */
export const RETRY_MS = 250;
/** While a cluster elects a leader, it can report that an existing consumer is not found. We wait this long to be sure. */
const NOT_FOUND_GRACE_MS = 2000;
/**
 * After a "not found", the source's next request usually settles whether the consumer is gone. But a full worker may send
 * none for many minutes. So if the question is still open after this long, we ask again.
 */
const RECHECK_MS = 5000;

// We never import the client, so we recognise its errors by their names.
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
  /** The consumer's settings, as the last successful `check` found them. */
  config: ConsumerConfig | undefined;
  /** True once the source has failed or closed. After that, no request is sent and no failure is reported. */
  isEnded = false;
  readonly #consumer: JetStreamConsumer;
  readonly #onFailure: (error: unknown) => void;
  readonly #recheck = new Alarm(() => void this.check(), true);
  #checking: Promise<boolean> | undefined;
  #notFoundSince: number | undefined;

  constructor(consumer: JetStreamConsumer, onFailure: (error: unknown) => void) {
    this.#consumer = consumer;
    this.#onFailure = onFailure;
  }

  /** Asks for the consumer's settings, and returns whether the server gave them. Concurrent callers share a request. */
  check(): Promise<boolean> {
    if (this.isEnded) return Promise.resolve(false);
    return (this.#checking ??= this.#requestConfig().finally(() => (this.#checking = undefined)));
  }

  /** Takes the error of any request, and fails the source if the error is permanent. */
  reportError(error: unknown): void {
    if (isFatal(error)) return this.fail(error);
    if (!hasAnyName(NOT_FOUND_ERRORS, error)) return;
    this.#notFoundSince ??= now();
    if (now() - this.#notFoundSince >= NOT_FOUND_GRACE_MS) this.fail(error);
    else if (!this.isEnded) this.#recheck.set(this.#notFoundSince + RECHECK_MS);
  }

  /** Records that the consumer has answered a request, so an earlier "not found" no longer counts. */
  reportAnswer(): void {
    this.#notFoundSince = undefined;
    this.#recheck.set(Infinity);
  }

  end(): void {
    this.isEnded = true;
    this.#recheck.set(Infinity);
  }

  fail(error: unknown): void {
    if (this.isEnded) return;
    this.end();
    this.#onFailure(error);
  }

  async #requestConfig(): Promise<boolean> {
    let info: ConsumerInfo;
    try {
      info = await this.#consumer.info();
    } catch (error) {
      // An outage can begin and end with a "not found". Those two must not count as one long absence.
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
