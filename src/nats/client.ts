// The parts of @nats-io/jetstream that we use. We do not import its declarations, because they need `skipLibCheck`.

/**
 * The part of a JetStream message that {@link fromJetStream} uses.
 *
 * The `JsMsg` of `@nats-io/jetstream` satisfies this interface, and your stages receive that full type. The
 * source calls these methods for you.
 */
export interface JetStreamMessage {
  /** Details of the delivery. `deliveryCount` is 1 the first time that the server delivers the message. */
  readonly info: { readonly deliveryCount: number };
  /** Acknowledges the message, without waiting for the server. */
  ack(): void;
  /** Acknowledges the message, and waits up to `timeout` milliseconds for the server to confirm. */
  ackAck(options: { timeout: number }): Promise<boolean>;
  /** Returns the message to the server, to be delivered again after `delay` milliseconds. */
  nak(delay: number): void;
  /** Tells the server never to deliver the message again. */
  term(): void;
  /** Tells the server that the message is still being processed, which restarts its `ack_wait` deadline. */
  working(): void;
}

/**
 * The part of a JetStream pull consumer that {@link fromJetStream} uses.
 *
 * The `Consumer` of `@nats-io/jetstream` satisfies this interface. Get one with
 * `await js.consumers.get(stream, name)`.
 */
export interface JetStreamConsumer<M extends JetStreamMessage = JetStreamMessage> {
  /** Requests up to `max_messages` messages. The request stays open for at most `expires` milliseconds. */
  fetch(options: { max_messages: number; expires: number }): Promise<AsyncIterable<M> & { stop(): void }>;
  /** Asks the server for the consumer's name and settings. Durations in the settings are in nanoseconds. */
  info(): Promise<{
    /** The consumer's name. */
    readonly name: string;
    /** The consumer's settings on the server. */
    readonly config: {
      /** How messages are acknowledged. It must be `explicit`. */
      readonly ack_policy: string;
      /** How long the server waits for an acknowledgement before it delivers a message again. */
      readonly ack_wait?: number | undefined;
      /** The waits that replace `ack_wait`, one for each successive delivery. */
      readonly backoff?: readonly number[] | undefined;
      /** The most messages that one request may ask for. */
      readonly max_batch?: number | undefined;
      /** The most times that a message is delivered. It must not be 1. */
      readonly max_deliver?: number | undefined;
      /** The longest that a request may stay open. If set, it must be at least one second. */
      readonly max_expires?: number | undefined;
      /** The consumer's priority groups. There must be none. */
      readonly priority_groups?: readonly string[] | undefined;
    };
  }>;
}

export type ConsumerInfo = Awaited<ReturnType<JetStreamConsumer['info']>>;
/** One request for messages, and the messages that it brings. */
export type Pull = Awaited<ReturnType<JetStreamConsumer['fetch']>>;
