import { KeyedLimiter, pipeline, sleep } from 'millrace';
import { describe, expect, it } from 'vitest';
import { advance, flush, gate, manual, range, track, useFakeTime } from '../support/async.js';
import { counter, drops } from '../support/sources.js';

useFakeTime();

/**
 * Like `counter`, but a real generator. With a timeout or a retry, flatMap reads a generator inside the
 * attempt.
 */
function generator(limit = 20) {
  function* count() {
    while (source.pulled < limit) yield source.pulled++;
  }
  const source = Object.assign(count(), { pulled: 0 });
  return source;
}

const itself = (inner: any) => inner;
const stuck = () => [gate().promise];

describe('reading ahead', () => {
  it('is not done by an unordered stage', async () => {
    const inners = [generator(), generator()];
    track(
      pipeline(inners).flatMap(itself, { concurrency: 2, window: 9, ordered: false }).forEach(manual().fn),
    );
    await flush();
    expect(inners[0]!.pulled + inners[1]!.pulled).toBe(3);
  });

  it('reads the iterables behind the iterable that is being emitted', async () => {
    const inners = [generator(), generator()];
    track(pipeline(inners).flatMap(itself, { concurrency: 2, window: 6 }).forEach(manual().fn));
    await flush();
    expect(inners.map(({ pulled }) => pulled)).toEqual([2, 5]);
  });

  it('leaves room in the window for the calls that have yet to start', async () => {
    const behind = generator();
    track(
      pipeline([stuck(), behind, gate().promise]).flatMap(itself, { concurrency: 4, window: 8 }).toArray(),
    );
    await flush();
    expect(behind.pulled).toBe(5);
  });

  it('reads every kind of iterable to its end when the window is Infinity', async () => {
    const inners = [generator(), counter('sync', 20)];
    const options = { concurrency: 3, window: Infinity, timeout: 99 };
    track(
      pipeline([stuck(), ...inners])
        .flatMap(itself, options)
        .toArray(),
    );
    await flush();
    expect(inners.map(({ pulled }) => pulled)).toEqual([20, 20]);
  });

  it('starts no call once the window is full', async () => {
    const source = counter();
    track(
      pipeline(source)
        .flatMap((n) => (n === 0 ? stuck() : []), { concurrency: 2 })
        .toArray(),
    );
    await flush();
    expect(source.pulled).toBe(4);
  });

  it('makes one read at a time in an iterable that moves to the front', async () => {
    const head = gate<string>();
    const reads: ReturnType<typeof gate<IteratorResult<string>>>[] = [];
    const behind = { [Symbol.asyncIterator]: () => ({ next: () => reads[reads.push(gate()) - 1]!.promise }) };
    const items = pipeline([[head.promise], behind]).flatMap(itself, { concurrency: 2, window: 9 });
    const run = track(items.toArray());
    await flush();
    reads[0]!.open({ value: 'a' });
    await flush();
    head.open('head');
    await flush();
    expect([reads.length, items.stats().stages.find(({ name }) => name === 'flatMap')!.running]).toEqual([
      2, 1,
    ]);
    reads[1]!.open({ done: true, value: undefined });
    await flush();
    expect(run.value).toEqual(['head', 'a']);
  });

  it('gives the items read so far to onDrop when the run stops', async () => {
    const { dropped, onDrop } = drops();
    const inners = [[sleep(9).then(() => 'head')], generator()];
    track(pipeline(inners, { onDrop, timeout: 5 }).flatMap(itself, { concurrency: 2, window: 4 }).toArray());
    await advance(9);
    expect(dropped.map(([item]) => item)).toEqual([0, 1, 2, 'head']);
  });

  it('emits the items read from a generator that then timed out', async () => {
    async function* stalls() {
      yield* 'abc';
      yield sleep(10).then(() => 'late');
    }
    const failures: string[] = [];
    const onError = (error: any) => void failures.push(error.name);
    const run = track(
      pipeline([[sleep(20).then(() => 'head')], stalls()])
        .flatMap(itself, { concurrency: 2, window: 9, timeout: 5, onError })
        .toArray(),
    );
    await flush();
    await advance(20);
    expect([run.value, failures]).toEqual([['head', 'a', 'b', 'c'], ['TimeoutError']]);
  });
});

describe('under perKey', () => {
  const options = { concurrency: 3, key: itself, perKey: { concurrency: 1 } };

  it.each([
    ['call is running', () => gate().promise],
    ['array is being read', stuck],
    ['items wait for the next stage', () => generator()],
  ])('a generator is not read ahead behind an item whose %s', async (_, head) => {
    const behind = generator();
    track(
      pipeline([head, () => behind])
        .flatMap((open): any => open(), options)
        .forEach(manual().fn),
    );
    await flush();
    expect(behind.pulled).toBe(1);
  });

  it.each([undefined, 3])(
    'only generators are read ahead behind an item that waits for its key (window: %s)',
    async (window) => {
      const perKey = new KeyedLimiter({ concurrency: 1 });
      const holder = gate();
      const inners = [['head'], counter('sync', 20), generator()] as const;
      track(perKey.run(0, () => holder.promise));
      const run = track(
        pipeline(range(3))
          .flatMap((n): any => inners[n], { ...options, perKey, window })
          .toArray(),
      );
      await flush();
      expect([inners[1].pulled, inners[2].pulled]).toEqual([1, 20]);
      holder.open();
      await flush();
      expect(run.value).toEqual(['head', ...range(20), ...range(20)]);
    },
  );

  it('a generator is read ahead behind a waiting item after earlier items have finished', async () => {
    const perKey = new KeyedLimiter({ concurrency: 1 });
    const behind = generator();
    track(perKey.run(9, () => gate().promise));
    track(
      pipeline(range(11))
        .flatMap((n) => (n === 10 ? behind : []), { ...options, perKey })
        .toArray(),
    );
    await flush();
    expect(behind.pulled).toBe(20);
  });

  it('a call that returns an array frees its slot at once, and only once', async () => {
    const { fn, calls, inputs } = manual();
    const item = gate();
    track(
      pipeline(range(9))
        .flatMap(fn, { ...options, concurrency: 1, window: 9 })
        .toArray(),
    );
    await flush();
    calls[0]!.open([item.promise]);
    await flush();
    expect(inputs()).toEqual([0, 1]);
    item.open();
    await flush();
    expect(inputs()).toEqual([0, 1]);
  });
});
