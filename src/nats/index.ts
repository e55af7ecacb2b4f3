export type { JetStreamConsumer, JetStreamMessage } from './client.js';
export { fromJetStream, type JetStreamOptions, type SkipAnswer } from './from-jetstream.js';
