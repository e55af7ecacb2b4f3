// Checks that a consumer is suitable, and reads the settings that the source has to follow.
import { show, wrongType } from '../core/arguments.js';
import type { JetStreamConsumer, ConsumerInfo } from './client.js';

/** How long a pull stays open. An exit has to wait for the open pull, so we use the least that the client allows. */
export const PULL_MS = 1000;

const NANOS_PER_MS = 1e6;
const DEFAULT_ACK_WAIT = 30_000 * NANOS_PER_MS;

export interface ConsumerConfig {
  /** If we hold a message for this many milliseconds in silence, the server may redeliver it or delete the consumer. */
  readonly renewWithin: number;
  /** The most messages that one pull may ask for. */
  readonly maxBatch: number;
}

export function checkConsumer(consumer: JetStreamConsumer): void {
  const given = consumer as (Partial<JetStreamConsumer> & { isPushConsumer?(): boolean }) | null | undefined;
  if (typeof given?.isPushConsumer === 'function' && given.isPushConsumer()) {
    throw new TypeError(
      'consumer must be a pull consumer, got a push consumer, which cannot be made to wait',
    );
  }
  if (typeof given?.fetch !== 'function' || typeof given.info !== 'function') {
    throw wrongType(
      'consumer',
      'a JetStream consumer, from `await js.consumers.get(stream, name)`',
      consumer,
    );
  }
}

/** The public type of the settings leaves out `inactive_threshold`, which the server also reports. */
type ServerConfig = ConsumerInfo['config'] & { readonly inactive_threshold?: number | undefined };

function renewWithin(config: ServerConfig): number {
  // Each step of `backoff` takes the place of `ack_wait` for one delivery.
  const ackWait = Math.min(config.ack_wait || DEFAULT_ACK_WAIT, ...(config.backoff ?? []));
  // A full worker sends no pulls. Only its renewals show the server that the consumer is still in use.
  return Math.min(ackWait, config.inactive_threshold || Infinity) / NANOS_PER_MS;
}

/** Throws a `TypeError` for a consumer whose messages could be lost, or could not be pulled. */
export function readConfig({ name, config }: ConsumerInfo): ConsumerConfig {
  const refusal = (problem: string): TypeError => new TypeError(`the consumer ${show(name)} ${problem}`);
  const policy = config.ack_policy;
  if (policy !== 'explicit') {
    const why =
      policy === 'all'
        ? 'one acknowledgement would cover earlier messages that are not done'
        : 'like any ordered consumer, it cannot take a message back';
    throw refusal(`must have ack_policy "explicit", got ${show(policy)}: ${why}`);
  }
  if (config.max_deliver === 1) {
    throw refusal('must have a max_deliver above 1, got 1: a message that is given back would be lost');
  }
  if (config.max_expires && config.max_expires < PULL_MS * NANOS_PER_MS) {
    throw refusal(
      `must have a max_expires of at least ${PULL_MS} ms, got ${config.max_expires / NANOS_PER_MS} ms`,
    );
  }
  if (config.priority_groups?.length) throw refusal('has priority_groups, which fromJetStream cannot join');
  return { renewWithin: renewWithin(config), maxBatch: config.max_batch || Infinity };
}
