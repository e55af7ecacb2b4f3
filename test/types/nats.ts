// The client's own declarations do not compile under these settings. examples/jetstream is checked against them.
import { pipeline } from 'millrace';
import {
  fromJetStream,
  type JetStreamConsumer,
  type JetStreamMessage,
  type JetStreamOptions,
} from 'millrace/nats';

interface Message extends JetStreamMessage {
  subject: string;
}
declare const consumer: JetStreamConsumer<Message>;

export const messages: Promise<Message[]> = pipeline(fromJetStream(consumer)).toArray();
// @ts-expect-error
export const numbers: Promise<number[]> = pipeline(fromJetStream(consumer)).toArray();

export const options: JetStreamOptions = { prefetch: undefined, signal: undefined, onSkipped: undefined };
fromJetStream(consumer, options);
fromJetStream(consumer, { onSkipped() {} });
fromJetStream(consumer, { onSkipped: async () => {} });
fromJetStream(consumer, { onSkipped: ({ info }) => (info.deliveryCount > 3 ? 'discard' : undefined) });
fromJetStream(consumer, { onSkipped: async ({ subject }) => (subject === 'old' ? 'discard' : 500) });
// @ts-expect-error
fromJetStream(consumer, { onSkipped: () => 'drop' });
// @ts-expect-error
fromJetStream(Promise.resolve(consumer));
