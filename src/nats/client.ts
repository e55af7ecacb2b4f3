// What is used of @nats-io/jetstream. Its own declarations are not imported, since they need `skipLibCheck`.

/** What `fromJetStream` uses of a message. The client's `JsMsg` is one. */
export interface JetStreamMessage {
  /** Says how often the server has delivered it, from 1. */
  readonly info: { readonly deliveryCount: number };
  /** Acknowledges it. */
  ack(): void;
  /** Acknowledges it, and waits for the server's answer. */
  ackAck(options: { timeout: number }): Promise<boolean>;
  /** Gives it back, to be delivered after `delay` milliseconds. */
  nak(delay: number): void;
  /** Has it never delivered again. */
  term(): void;
  /** Starts its `ack_wait` anew. */
  working(): void;
}

/** What `fromJetStream` uses of a pull consumer. The client's `Consumer` is one. */
export interface JetStreamConsumer<M extends JetStreamMessage = JetStreamMessage> {
  /** Opens one pull. */
  fetch(options: { max_messages: number; expires: number }): Promise<AsyncIterable<M> & { stop(): void }>;
  /** Asks the server for the consumer's settings, whose times are in nanoseconds. */
  info(): Promise<{
    readonly name: string;
    readonly config: {
      readonly ack_policy: string;
      readonly ack_wait?: number | undefined;
      readonly backoff?: readonly number[] | undefined;
      readonly max_batch?: number | undefined;
      readonly max_deliver?: number | undefined;
      readonly max_expires?: number | undefined;
      readonly priority_groups?: readonly string[] | undefined;
    };
  }>;
}

export type ConsumerInfo = Awaited<ReturnType<JetStreamConsumer['info']>>;
export type Pull = Awaited<ReturnType<JetStreamConsumer['fetch']>>;
