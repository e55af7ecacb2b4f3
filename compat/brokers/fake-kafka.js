// One Kafka topic and one consumer group's committed offsets, in memory. Nothing here opens a connection.
import assert from 'node:assert/strict';

export const TOPIC = 'orders';

export class FakeTopic {
  /** The bodies of the records that the worker has saved or set aside. */
  handled = [];
  /** The broken rules. A client may retry after an error, so a rejection alone would not fail a test. */
  violations = [];

  /** `partitions` has a list of `[offset, body]` for each partition. The offsets are bigints, and may have gaps. */
  constructor(t, partitions) {
    this.partitions = partitions.map((records) =>
      records.map(([offset, body]) => ({ offset, body: `${body}` })),
    );
    this.committed = this.partitions.map((records) => records[0].offset);
    t.after(() => assert.deepEqual(this.violations, []));
  }

  read(partition, from) {
    return this.partitions[partition].filter(({ offset }) => offset >= from);
  }

  /** Kafka accepts any offset. This fake reports each commit that would lose or repeat a record after a crash. */
  commit(partition, offset) {
    const passed = this.partitions[partition].filter((record) => record.offset < offset);
    const report = (problem) => this.violations.push(`Commit ${offset} of partition ${partition} ${problem}`);
    if (passed.at(-1)?.offset !== offset - 1n) report("is not a record's offset plus one");
    if (passed.some(({ body }) => !this.handled.includes(body))) report('passes an unfinished record');
    if (offset < this.committed[partition]) report('goes back');
    this.committed[partition] = offset;
  }

  isDrained() {
    return this.committed.every((offset, partition) => this.read(partition, offset).length === 0);
  }
}

/** Gives the bodies the offsets 0, 3, 6 and so on. Compaction leaves such gaps. */
export const withGaps = (bodies) => bodies.map((body, index) => [BigInt(3 * index), body]);
