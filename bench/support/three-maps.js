// Three ordered async maps in each library: functions from an iterable to an async iterable.
import { pipeline } from '../millrace.js';

const concurrency = 8;

export async function first(item) {
  return item + 1;
}

export async function second(item) {
  return item * 2;
}

export async function third(item) {
  return item - 3;
}

export const resultOf = (item) => (item + 1) * 2 - 3;

export const millrace = (options) => (source) =>
  pipeline(source, options)
    .map(first, { concurrency })
    .map(second, { concurrency })
    .map(third, { concurrency });

export const peers = {
  async 'p-map'() {
    const { pMapIterable } = await import('p-map');
    const map = (source, fn) => pMapIterable(source, fn, { concurrency });
    return (source) => map(map(map(source, first), second), third);
  },
  async 'Readable.map'() {
    const { Readable } = await import('node:stream');
    return (source) =>
      Readable.from(source)
        .map(first, { concurrency })
        .map(second, { concurrency })
        .map(third, { concurrency });
  },
  async 'streaming-iterables'() {
    const { parallelMap } = await import('streaming-iterables');
    const map = (source, fn) => parallelMap(concurrency, fn, source);
    return (source) => map(map(map(source, first), second), third);
  },
};
