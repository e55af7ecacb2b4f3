import { type Source, track } from 'millrace';

/** An endless source of 0, 1, 2, … that records what is asked of it. */
export function counter(kind: 'sync' | 'async' = 'sync', limit = Infinity) {
  const source = { pulled: 0, closed: 0 };
  const wrap = (result) => (kind === 'sync' ? result : Promise.resolve(result));
  const iterator = {
    next: () => wrap(source.pulled < limit ? { done: false, value: source.pulled++ } : { done: true }),
    return: () => (source.closed++, wrap({ done: true })),
  };
  const iterable = { [kind === 'sync' ? Symbol.iterator : Symbol.asyncIterator]: () => iterator };
  return Object.assign(source, iterable as unknown as AsyncIterable<number>);
}

/** An `onDrop` that records its calls. */
export function drops() {
  const dropped: [unknown, string][] = [];
  return { dropped, onDrop: (item: unknown, stage: string) => void dropped.push([item, stage]) };
}

/** A tracked source, and what its callbacks have been told. */
export function trackedSource<T>(source: Source<T>) {
  const settled: string[] = [];
  const checkpoints: number[] = [];
  const items = track(source, {
    onSettled: (item, { status }) => void settled.push(`${String(item)} ${status}`),
    onCheckpoint: (_, index) => void checkpoints.push(index),
  });
  return { items, settled, checkpoints };
}
