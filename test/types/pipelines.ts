import {
  Channel,
  fromCallback,
  KeyedLimiter,
  latest,
  lines,
  mapAll,
  merge,
  pipeline,
  TaskQueue,
  track,
  zip,
} from 'millrace';
import { typeOf } from './equal.js';

const numbers = new Channel<number>();
typeOf(merge(numbers, ['a'])).is<AsyncIterableIterator<number | string>>(true);
typeOf(zip(numbers, ['a'])).is<AsyncIterableIterator<[number, string]>>(true);
typeOf(latest(numbers, [Promise.resolve('a')])).is<AsyncIterableIterator<[number, string]>>(true);
typeOf(fromCallback<number>((push) => push(1))).is<AsyncIterableIterator<number>>(true);

const texts = pipeline(numbers)
  .flatMap((n) => [n, n])
  .flatMap(async (n) => [`${n}`])
  .flatMap(async function* (text) {
    yield text.length;
  })
  .map(async (n) => ({ status: n }), {
    retry: { retryOnResult: ({ status }) => status > 499 },
    key: (n) => n % 2,
  })
  .through(async function* (items) {
    for await (const { status } of items) yield `${status}`;
  });
typeOf(texts.toArray()).is<Promise<string[]>>(true);
typeOf(texts.reduce(async (sum, text) => sum + text.length, 0)).is<Promise<number>>(true);
// @ts-expect-error the channel takes numbers
await texts.into(numbers);

const rows = track(lines([new Uint8Array()]), {
  onSettled: (line, result) => result.status !== 'done' && [line.length, result.error],
});
const routed = pipeline(rows)
  .expand(async (line, { add, index }) => (add(line.slice(1)), index), {
    key: (line) => line,
    perKey: new KeyedLimiter<string>(),
  })
  .batch({ maxWeight: 10, weigh: (n) => n })
  .route(([n]) => (n === 0 ? undefined : n === 1 ? 'all' : ['all', 'none']), {
    all: (batches) => batches.toArray(),
    none: (batches) => batches.forEach(() => {}),
  });
typeOf(routed).is<Promise<{ all: number[][]; none: void }>>(true);
// @ts-expect-error there is no such branch
await texts.route(() => 'other', { all: (items) => items.toArray() });
typeOf(mapAll(['a'], async (text, { index }) => text + index, { concurrency: 2 })).is<Promise<string[]>>(
  true,
);

const queue = new TaskQueue();
typeOf(queue.run(() => 1, { priority: 1 })).is<Promise<number>>(true);
typeOf(await queue.enqueue(async () => 1)).is<{ result: Promise<number> }>(true);
