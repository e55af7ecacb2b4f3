// The public operations that have no case, under the reason. A name without a member stands for all its members.
export const exemptions = {
  'It is the type of a Channel, whose cases time the same code.': ['ChannelEnd', 'Receiver', 'Sender'],
  'It is a plain value, or belongs to one call alone.': [
    'ArbitraryOf',
    'AttemptContext.attempt',
    'CircuitOpenError.retryAfter',
    'ExpandContext.add',
    'ExploreAllResult',
    'ExploreError',
    'Lease.value',
    'LinkedSignal.signal',
    'StageContext.index',
    'StartContext.ready',
  ],
  'It is the type of a stream or a worker, which the platform implements.': [
    'NodeWritable',
    'WebWritable',
    'WorkerLike',
  ],
  'It reads `stats()`, which has its own cases.': ['reportMetrics'],
  'It needs a consumer, so test/nats counts its timers and requests among thousands of messages.': [
    'fromJetStream',
  ],
  'The NATS client implements it.': ['JetStreamConsumer', 'JetStreamMessage'],
  "Its calls wait in an actor's mailbox, whose cases time the same code, and a thread has at most 512.": [
    'threadActor',
    'threadPool',
    'host',
    'transfer',
  ],
  'It takes at most 1,024 sources.': ['latest'],
  'It is for tests, and chooses among all the tasks that are ready at each step.': [
    'explore',
    'exploreAll',
    'checkLinearizable',
    'Explorer',
    'ScenarioContext',
  ],
};
