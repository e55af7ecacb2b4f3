// A source's failure is thrown, or goes to the pipeline's onError, and never both.
import { PassThrough } from 'node:stream';
import { Broadcast, fromCallback, lines, merge, pipeline, sleep, track as tracked, zip } from 'millrace';
import { describe, expect, it } from 'vitest';
import { advance, errorLog, flush, gate, range, throws, track, useFakeTime } from '../support/async.js';

useFakeTime();

const broken = new Error('the source broke');
const other = new Error('something else');

async function* failsAfter(ready: unknown, error: unknown = broken) {
  yield 'a\n';
  await ready;
  throw error;
}

async function* passing(items) {
  yield* items;
}

async function* recovering(items) {
  try {
    yield* items;
  } catch {
    yield 'recovered';
  }
}

const WRAPPERS = {
  'a plain source': (source) => source,
  merge: (source) => merge(source),
  zip: (source) => zip(source, range(3)),
  track: (source) => tracked(source, { onSettled() {} }),
  lines: (source) => lines(source),
  'a pipeline that has no onError': (source) => pipeline(source).buffer(4),
};

describe.each(Object.entries(WRAPPERS))('the failure of %s', (_, wrap) => {
  it.each([0, 50])('goes to onError if it comes %i ms after an abort', async (ms) => {
    const { errors, onError } = errorLog();
    const [ready, controller] = [gate(), new AbortController()];
    const run = track(
      pipeline(wrap(failsAfter(ready.promise)), { signal: controller.signal, onError }).toArray(),
    );
    await flush();
    controller.abort(other);
    if (ms > 0) await advance(ms);
    ready.open();
    await advance(5);
    expect([run.error, errors]).toEqual([other, [broken]]);
  });

  it('goes to onError if a stage fails on an item before it', async () => {
    const { errors, onError } = errorLog();
    const call = gate();
    const run = track(
      pipeline(wrap(failsAfter(undefined)), { onError })
        .buffer(4)
        .forEach(() => call.promise),
    );
    await flush();
    call.fail(other);
    await advance(5);
    expect([run.error, errors]).toEqual([other, [broken]]);
  });

  it('is only thrown if it ends the run', async () => {
    const { errors, onError } = errorLog();
    const run = track(
      pipeline(wrap(failsAfter(undefined)), { onError })
        .buffer(4)
        .toArray(),
    );
    await advance(5);
    expect([run.error, errors]).toEqual([broken, []]);
  });

  it('is not reported if it is only the abort reason', async () => {
    const { errors, onError } = errorLog();
    const [ready, controller] = [gate(), new AbortController()];
    const source = wrap(failsAfter(ready.promise, other));
    const run = track(pipeline(source, { signal: controller.signal, onError }).toArray());
    await flush();
    controller.abort(other);
    ready.open();
    await advance(5);
    expect([run.error, errors]).toEqual([other, []]);
  });
});

describe('onError gets', () => {
  it("a source's failure that comes after the last item of a take", async () => {
    const { errors, onError } = errorLog();
    const call = gate();
    const run = track(
      pipeline(failsAfter(undefined), { onError })
        .map(() => call.promise, { concurrency: 2 })
        .take(1)
        .toArray(),
    );
    await flush();
    call.open();
    await advance(5);
    expect([run.value, errors]).toEqual([[undefined], [broken]]);
  });

  it.each([merge, zip])('the second failure among the sources of %o', async (combine) => {
    const { errors, onError } = errorLog();
    const ready = gate();
    const sources = [failsAfter(ready.promise), failsAfter(ready.promise, other)];
    const run = track(pipeline(combine(...sources), { onError }).toArray());
    await flush();
    ready.open();
    await advance(5);
    expect([run.error, errors]).toEqual([broken, [other]]);
  });

  it('the failure of a merged source that came while no item was wanted', async () => {
    const { errors, onError } = errorLog();
    const [ready, call] = [gate(), gate()];
    const silent = (async function* () {
      yield await ready.promise;
    })();
    const run = track(pipeline(merge(silent, [1]), { onError }).forEach(() => call.promise));
    await flush();
    ready.fail(broken);
    await flush();
    call.fail(other);
    await advance(5);
    expect([run.error, errors]).toEqual([other, [broken]]);
  });

  it('the failure that a pushed source gave in the same step as an abort', async () => {
    const { errors, onError } = errorLog();
    const controller = new AbortController();
    let fail;
    const source = fromCallback((_push, end) => void (fail = end));
    const run = track(pipeline(source, { signal: controller.signal, onError }).toArray());
    await flush();
    fail(broken);
    controller.abort(other);
    await advance(5);
    expect([run.error, errors]).toEqual([other, [broken]]);
  });

  it('the failure of the input that through has merged with another source', async () => {
    const { errors, onError } = errorLog();
    const [ready, call] = [gate(), gate()];
    const silent = (async function* () {
      yield await ready.promise;
    })();
    const run = track(
      pipeline(silent, { onError })
        .through((items) => merge(items, [1]))
        .forEach(() => call.promise),
    );
    await flush();
    ready.fail(broken);
    await flush();
    call.fail(other);
    await advance(5);
    expect([run.error, errors]).toEqual([other, [broken]]);
  });

  it.each(Object.entries(WRAPPERS))(
    'the error of a stream that was not being read, as in %s',
    async (_, wrap) => {
      const { errors, onError } = errorLog();
      const [stream, call] = [new PassThrough(), gate()];
      stream.write('a\n');
      const run = track(pipeline(wrap(stream), { onError }).forEach(() => call.promise));
      await flush();
      stream.destroy(broken);
      call.fail(other);
      await advance(5);
      expect([run.error, errors]).toEqual([other, [broken]]);
    },
  );

  it('the failure of a promise among the items, which an abort did not wait for', async () => {
    const { errors, onError } = errorLog();
    const item = gate();
    const run = track(pipeline([item.promise], { timeout: 5, onError }).toArray());
    await advance(10);
    item.fail(broken);
    await flush();
    expect([run.error.name, errors]).toEqual(['TimeoutError', [broken]]);
  });

  it.each([
    ['has received the failure', (items) => items.toArray()],
    ['has caught the failure', (items) => items.through(recovering).toArray()],
    [
      'has rethrown the failure',
      (items) =>
        items
          .through(passing)
          .buffer(4)
          .forEach(() => sleep(9)),
    ],
  ])('a failure only once, though one of two branches %s', async (_, quick) => {
    const { errors, onError } = errorLog();
    const [call, controller] = [gate(), new AbortController()];
    const run = track(
      pipeline(failsAfter(undefined), { signal: controller.signal, onError })
        .buffer(4)
        .route(() => ['quick', 'slow'], {
          quick,
          slow: (items) => items.forEach(() => call.promise),
        }),
    );
    await flush();
    controller.abort(other);
    call.open();
    await advance(10);
    expect([run.error, errors]).toEqual([other, [broken]]);
  });
});

describe('onError does not get', () => {
  it('a failure that the generator in through has caught', async () => {
    const { errors, onError } = errorLog();
    const run = track(pipeline(failsAfter(undefined), { onError }).through(recovering).toArray());
    await advance(5);
    expect([run.value, errors]).toEqual([['a\n', 'recovered'], []]);
  });

  it("a failure of a branch's own, which its function has caught", async () => {
    const { errors, onError } = errorLog();
    const run = track(
      pipeline([1], { onError }).route(() => 'only', {
        only: (items) =>
          items
            .through(throws(broken))
            .toArray()
            .catch((error) => error),
      }),
    );
    await advance(5);
    expect([run.value, errors]).toEqual([{ only: broken }, []]);
  });

  it.each([merge, zip])(
    "the error with which all the sources of %o fail, when the stage's onError has handled it",
    async (combine) => {
      const { errors, onError } = errorLog();
      const [broadcast, skipped] = [new Broadcast(), errorLog()];
      const subscribers = range(3).map(() => broadcast.subscribe());
      const run = track(
        pipeline([0], { onError })
          .flatMap(() => combine(...subscribers), { onError: skipped.onError })
          .toArray(),
      );
      await flush();
      broadcast.close(broken);
      await advance(5);
      expect([run.value, skipped.errors, errors]).toEqual([[], [broken], []]);
    },
  );

  it("the error with which an iterator's return ends its pending next", async () => {
    const { errors, onError } = errorLog();
    const next = gate<IteratorResult<number>>();
    const cursor = { next: () => next.promise, return: async () => (next.fail(broken), { done: true }) };
    const source = { [Symbol.asyncIterator]: () => cursor } as AsyncIterable<number>;
    const run = track(pipeline(source, { timeout: 5, onError }).toArray());
    await advance(50);
    expect([run.error.name, errors]).toEqual(['TimeoutError', []]);
  });

  it('the error of a stream that the stopping run has destroyed', async () => {
    const { errors, onError } = errorLog();
    const run = track(pipeline(new PassThrough(), { timeout: 5, onError }).toArray());
    await advance(50);
    expect([run.error.name, errors]).toEqual(['TimeoutError', []]);
  });
});
