// A run throws only one error. When closing a source fails as well, that failure goes to the pipeline's onError.
import { merge, pipeline, sleep, zip } from 'millrace';
import { describe, expect, it } from 'vitest';
import { advance, throws, useFakeTime } from '../support/async.js';

useFakeTime();

const [first, second] = [new Error('first'), new Error('second')];

/** A source that gives `count` items and then hangs, and whose `return` rejects with `error`. */
function failsToClose(error, count = Infinity) {
  let given = 0;
  return {
    [Symbol.asyncIterator]: () => ({
      next: () => (given++ < count ? Promise.resolve({ value: given, done: false }) : new Promise(() => {})),
      return: () => Promise.reject(error),
    }),
  } as AsyncIterable<number>;
}

async function* failsAfterOneItem(error) {
  yield 0;
  throw error;
}

/** Runs `finish` on a pipeline of `source`, and gives what the run threw and what went to onError. */
async function errorsOf(source, finish) {
  const reported: unknown[] = [];
  let thrown;
  const items = pipeline(source, { onError: (error) => reported.push(error) });
  finish(items).catch((error) => (thrown = error));
  await advance(100);
  return { thrown, reported };
}

describe.each(Object.entries({ merge, zip }))('%s', (_, combine: (...sources) => unknown) => {
  const takeThree = (items) => items.take(3).toArray();

  it('throws the first failure to close a source, and reports the second', async () => {
    const source = combine(failsToClose(first), failsToClose(second));
    expect(await errorsOf(source, takeThree)).toEqual({ thrown: first, reported: [second] });
  });

  it('reports nothing if both sources fail to close with the same error', async () => {
    const source = combine(failsToClose(first), failsToClose(first));
    expect(await errorsOf(source, takeThree)).toEqual({ thrown: first, reported: [] });
  });

  it('throws the failure of one source, and reports the failure to close the other', async () => {
    const source = combine(failsAfterOneItem(first), failsToClose(second));
    expect(await errorsOf(source, (items) => items.toArray())).toEqual({ thrown: first, reported: [second] });
  });
});

it('reports the failure to close a source that is stuck in a read', async () => {
  const failLater = (items) => items.forEach(() => sleep(10).then(throws(first)), { concurrency: 2 });
  expect(await errorsOf(failsToClose(second, 1), failLater)).toEqual({ thrown: first, reported: [second] });
});
