// The two recipes of docs/brokers.md, as they are printed there, each against a fake of its kind of broker.
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { pipeline, sleep } from 'millrace';
import { describe, expect, it } from 'vitest';
import { advance, range, track, useFakeTime } from '../support/async.js';
import { root } from '../support/process.js';

async function recipe(name: string) {
  const page = readFileSync(join(root, 'docs/brokers.md'), 'utf8');
  const blocks = [...page.matchAll(/^```ts\n([^]*?)^```$/gm)].map(([, code]) => code!);
  const file = join(root, `reports/recipes/${name}.ts`);
  mkdirSync(join(file, '..'), { recursive: true });
  writeFileSync(
    file,
    blocks.find((code) => code.includes(`function ${name}<`))!,
  );
  return (await import(file))[name];
}

const fromQueue = await recipe('fromQueue');
const fromPartitions = await recipe('fromPartitions');

useFakeTime();

const boom = new Error('boom');
const sorted = (ids: Iterable<number>) => [...new Set(ids)].sort((a, b) => a - b);

/** Saves the even jobs, which finish out of order. Job 4 is skipped, and the job `failAt` fails the run. */
function work<M extends { id: number }>(source: AsyncIterable<M>, saved: number[], failAt?: number) {
  return pipeline(source)
    .tap(({ id }) => id === 4 && Promise.reject(boom), { onError() {} })
    .tap(({ id }) => sleep(10 * (3 - (id % 3))).then(() => id === failAt && Promise.reject(boom)), {
      concurrency: 3,
      ordered: false,
    })
    .filter(({ id }) => id % 2 === 0)
    .batch({ size: 3, maxWait: 50 })
    .forEach((batch) => saved.push(...batch.map(({ id }) => id)));
}

const JOBS = range(20);
const TO_SAVE = JOBS.filter((id) => id % 2 === 0 && id !== 4);

describe('a broker with acknowledgements', () => {
  type Message = { id: number };

  /** As on SQS, a message is hidden for 30 seconds from when it is received. */
  class Queue {
    readonly visibleAt = new Map(JOBS.map((id) => [id, 0]));
    readonly received: number[] = [];

    async receive() {
      await sleep(5);
      const ids = [...this.visibleAt].flatMap(([id, at]) => (at <= Date.now() ? id : [])).slice(0, 5);
      const messages = ids.map((id) => ({ id }));
      this.received.push(...ids);
      await this.extend(messages);
      return messages;
    }
    ack = async ({ id }: Message) => void this.visibleAt.delete(id);
    giveBack = async ({ id }: Message, delay: number) => void this.visibleAt.set(id, Date.now() + delay);
    extend = async (messages: Message[]) =>
      messages.forEach((message) => void this.giveBack(message, 30_000));
  }

  async function runFor(ms: number, queue: Queue, use: (source: AsyncIterable<Message>) => Promise<unknown>) {
    const stop = new AbortController();
    const run = track(fromQueue(queue, stop.signal, use));
    await advance(ms);
    stop.abort();
    await advance(200);
    return run.status;
  }

  it.each(JOBS.filter((id) => id !== 4))(
    'loses no job, and leaves none hidden, after a failure at job %i',
    async (failAt) => {
      const [queue, saved] = [new Queue(), []];
      expect(await runFor(1000, queue, (source) => work(source, saved, failAt))).toBe('rejected');
      expect(await runFor(1000, queue, (source) => work(source, saved))).toBe('resolved');
      expect([saved.length, sorted(saved), [...queue.visibleAt.keys()]]).toEqual([
        TO_SAVE.length,
        TO_SAVE,
        [4],
      ]);
    },
  );

  it('retries a skipped job after a delay', async () => {
    const queue = new Queue();
    await runFor(12_000, queue, (source) => work(source, []));
    expect(queue.received.filter((id) => id === 4)).toHaveLength(3);
  });

  it('keeps a slow job hidden', async () => {
    const queue = new Queue();
    void fromQueue(queue, new AbortController().signal, (source) =>
      pipeline(source).forEach(() => sleep(Infinity)),
    );
    await advance(90_000);
    expect((await Promise.all([queue.receive(), advance(5)]))[0]).toEqual(range(5, 5).map((id) => ({ id })));
  });
});

describe('a broker with offsets', () => {
  type Entry = { id: number; offset: number };

  /** As on Kafka, reading starts at the committed offset. */
  class Partition {
    committed = 0;
    readonly #ids: number[];

    constructor(ids: number[]) {
      this.#ids = ids;
    }
    async *records() {
      yield* this.#ids.map((id, offset) => ({ id, offset })).slice(this.committed);
    }
    async commit(offset: number) {
      await sleep(7);
      expect(offset).toBeGreaterThan(this.committed);
      this.committed = offset;
    }
    passed = () => this.#ids.slice(0, this.committed);
  }

  it.each(JOBS.filter((id) => id !== 4))(
    'never commits past an unfinished job, and resumes after a failure at job %i',
    async (failAt) => {
      const partitions = [new Partition(range(10)), new Partition(range(10, 10))];
      const [saved, setAside]: [number[], number[]] = [[], []];
      const open = () =>
        fromPartitions(partitions, ({ id }: Entry) => sleep(40).then(() => setAside.push(id)));
      const first = track(work(open(), saved, failAt));
      // A crash could come at any of these moments.
      while (first.status === 'pending') {
        await advance(5);
        const passed = partitions.flatMap((partition) => partition.passed());
        expect([...saved, ...setAside]).toEqual(expect.arrayContaining(passed.filter((id) => id % 2 === 0)));
        expect(passed).not.toContain(failAt);
      }
      const second = track(work(open(), saved));
      while (second.status === 'pending') await advance(50);
      expect([first.error, second.status]).toEqual([boom, 'resolved']);
      expect([sorted(saved), sorted(setAside), partitions.map(({ committed }) => committed)]).toEqual([
        TO_SAVE,
        [4],
        [10, 10],
      ]);
    },
  );
});
