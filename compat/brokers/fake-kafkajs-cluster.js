// kafkajs's own consumer, with its network layer replaced by a fake topic and a fake group coordinator. So the code
// that resolves offsets, commits, retries and rejoins is the client's real code.
import createConsumer from 'kafkajs/src/consumer/index.js';
import { createErrorFromCode } from 'kafkajs/src/protocol/error.js';
import { AssignerProtocol } from 'kafkajs';
import { sleep } from '../../dist/node/index.js';
import { TOPIC } from './fake-kafka.js';

const ILLEGAL_GENERATION = 22;
const UNKNOWN_MEMBER_ID = 25;
const REBALANCE_IN_PROGRESS = 27;
const LATENCY = 50;

const nothing = () => {};
const logger = { namespace: () => logger, debug: nothing, info: nothing, warn: nothing, error: nothing };

/** The only broker, which is also the coordinator of a group with one member. */
export class FakeBroker {
  /** Rises each time that the member joins. */
  generation = 0;
  #topic;
  #assigned;
  #isRebalancing = false;
  #sessionTimeout;
  #lastHeartbeat;

  constructor(topic) {
    this.#topic = topic;
    this.#assigned = [...topic.partitions.keys()];
  }

  /** Starts a rebalance, which leaves the member with these partitions. The member learns of it from a heartbeat. */
  rebalance(partitions) {
    this.#assigned = partitions;
    this.#isRebalancing = true;
  }

  isConnected = () => true;
  leaveGroup = nothing;

  async joinGroup({ sessionTimeout }) {
    this.#isRebalancing = false;
    this.#sessionTimeout = sessionTimeout;
    this.#lastHeartbeat = Date.now();
    return { generationId: ++this.generation, memberId: 'worker', leaderId: 'another worker', members: [] };
  }

  async syncGroup() {
    const assignment = { [TOPIC]: this.#assigned };
    return { memberAssignment: AssignerProtocol.MemberAssignment.encode({ version: 0, assignment }) };
  }

  async heartbeat({ groupGenerationId }) {
    this.#checkMember(groupGenerationId);
    this.#lastHeartbeat = Date.now();
    if (this.#isRebalancing) throw createErrorFromCode(REBALANCE_IN_PROGRESS);
  }

  async offsetCommit({ groupGenerationId, topics: [{ partitions }] }) {
    await sleep(LATENCY);
    this.#checkMember(groupGenerationId);
    for (const { partition, offset } of partitions)
      this.#topic.commit(Number(partition), BigInt(`${offset}`));
  }

  async offsetFetch({ topics: [request] }) {
    const partitions = request.partitions.map(({ partition }) => ({
      partition,
      offset: `${this.#topic.committed[partition]}`,
    }));
    return { responses: [{ topic: TOPIC, partitions }] };
  }

  async fetch({ topics: [request] }) {
    await sleep(LATENCY);
    const partitions = request.partitions.map(({ partition, fetchOffset }) => ({
      partition,
      highWatermark: `${this.#topic.partitions[partition].at(-1).offset + 1n}`,
      messages: this.#topic
        .read(partition, BigInt(fetchOffset))
        .map(({ offset, body }) => ({ offset: `${offset}`, value: Buffer.from(body), batchContext: {} })),
    }));
    return { responses: [{ topicName: TOPIC, partitions }] };
  }

  #checkMember(generation) {
    if (Date.now() - this.#lastHeartbeat > this.#sessionTimeout) throw createErrorFromCode(UNKNOWN_MEMBER_ID);
    if (generation !== this.generation) throw createErrorFromCode(ILLEGAL_GENERATION);
  }
}

/** Returns a consumer that is connected and subscribed. */
export async function consumerOf(broker, topic) {
  const committedOffsets = {};
  const cluster = {
    connect: nothing,
    disconnect: nothing,
    addMultipleTargetTopics: nothing,
    refreshMetadata: nothing,
    refreshMetadataIfNecessary: nothing,
    committedOffsets: () => committedOffsets,
    getNodeIds: () => ['0'],
    findBroker: () => broker,
    findGroupCoordinator: () => broker,
    findTopicPartitionMetadata: () => topic.partitions.map((_, partitionId) => ({ partitionId, leader: 0 })),
  };
  const consumer = createConsumer({ cluster, logger, groupId: 'workers' });
  await consumer.connect();
  await consumer.subscribe({ topics: [TOPIC] });
  return consumer;
}
