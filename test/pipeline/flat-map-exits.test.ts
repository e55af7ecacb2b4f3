import { fromCallback, PauseTokenSource, pipeline, RateLimiter } from 'millrace';
import { describe, expect, it, vi } from 'vitest';
import { advance, flush, gate, manual, range, track, useFakeTime } from '../support/async.js';
import { drops, trackedSource } from '../support/sources.js';

useFakeTime();

const POLICIES = [{}, { timeout: 99 }];

function* letters() {
  yield* 'abc';
}

const rowOf = (items: ReturnType<typeof pipeline>) =>
  items.stats().stages.find(({ name }) => name === 'flatMap');

describe('take after flatMap', () => {
  it.each([
    [1, 'unfinished'],
    [2, 'done'],
  ])('after take(%i), settles an item whose array has two parts as %s', async (count, status) => {
    const { items, settled } = trackedSource([0]);
    await pipeline(items)
      .flatMap(() => ['a', 'b'])
      .take(count)
      .toArray();
    expect(settled).toEqual([`0 ${status}`]);
  });

  it.each([
    ['aborts the signal of a generator', letters, true],
    ['does not abort the signal of an array', () => ['a', 'b'], false],
  ])('%s whose first part is still in use', async (_, open, aborted) => {
    const { fn, calls } = manual();
    track(pipeline([0]).flatMap(fn).take(1).forEach(manual().fn));
    await flush();
    calls[0]!.open(open());
    await flush();
    expect(calls[0]!.signal.aborted).toBe(aborted);
  });

  it.each(POLICIES)('closes a generator without counting a failure (%o)', async (options) => {
    const onError = vi.fn();
    const items = pipeline([0], { onError }).flatMap(letters, options).take(1);
    expect([await items.toArray(), onError.mock.calls]).toEqual([['a'], []]);
    expect(rowOf(items)).toMatchObject({ failed: 0, running: 0, held: 0 });
  });

  it("aborts the signal of a call whose array's next part is being awaited", async () => {
    const { fn, calls } = manual();
    track(
      pipeline([0])
        .flatMap(fn)
        .map(async (part) => part, { concurrency: 2 })
        .take(1)
        .forEach(manual().fn),
    );
    await flush();
    calls[0]!.open(['a', gate().promise]);
    await flush();
    expect(calls[0]!.signal.aborted).toBe(true);
  });
});

describe('when a run with flatMap stops', () => {
  /** Times out a run while its only call is running, and then makes that call return `result`. */
  async function returnLate(result: unknown, options = {}) {
    const { dropped, onDrop } = drops();
    const { fn, calls } = manual();
    const source = new PauseTokenSource();
    const items = pipeline([0], { onDrop, timeout: 5, pause: source.token }).flatMap(fn, options);
    const run = track(items.toArray());
    await advance(5);
    calls[0]!.open(result);
    await flush();
    expect([run.error?.name, source.stats().running, rowOf(items)!.running]).toEqual(['TimeoutError', 0, 0]);
    return dropped.map(([item]) => item);
  }

  it.each(POLICIES)('the items of an array that is returned afterwards are dropped (%o)', async (options) => {
    expect(await returnLate(['a', 'b'], options)).toEqual(['a', 'b']);
  });

  it.each(POLICIES)(
    'a generator that is returned afterwards is closed without being read (%o)',
    async (options) => {
      const late = letters();
      expect([await returnLate(late, options), [...late]]).toEqual([[], []]);
    },
  );

  it('a pipeline that is returned afterwards is not started', async () => {
    const subscribe = vi.fn(() => () => {});
    await returnLate(pipeline(fromCallback(subscribe)));
    expect(subscribe).not.toHaveBeenCalled();
  });

  it.each(POLICIES)(
    "nothing is counted as running once a generator's step has finished (%o)",
    async (options) => {
      const source = new PauseTokenSource();
      const step = gate();
      async function* slow() {
        yield await step.promise;
      }
      const items = pipeline([0], { timeout: 5, pause: source.token }).flatMap(slow, options);
      const run = track(items.toArray());
      await advance(5);
      step.open();
      await flush();
      expect([run.status, source.stats().running, rowOf(items)!.running]).toEqual(['rejected', 0, 0]);
    },
  );

  it.each(POLICIES)(
    'an item that a generator yields after aborting the run is dropped (%o)',
    async (options) => {
      const controller = new AbortController();
      const { dropped, onDrop } = drops();
      const { items, settled } = trackedSource([0]);
      function* stops() {
        controller.abort('stop');
        yield 'late';
      }
      const run = pipeline(items, { signal: controller.signal, onDrop }).flatMap(stops, options).toArray();
      await expect(run).rejects.toBe('stop');
      expect([dropped, settled]).toEqual([[['late', 'flatMap']], ['0 unfinished']]);
    },
  );

  it('an item that waits for its rate is dropped', async () => {
    const { dropped, onDrop } = drops();
    const onError = vi.fn();
    const rateLimiter = new RateLimiter({ limit: 1, interval: 99 });
    track(pipeline(range(2), { onDrop, onError, timeout: 5 }).flatMap(letters, { rateLimiter }).toArray());
    await advance(5);
    expect([dropped, onError.mock.calls]).toEqual([[[1, 'flatMap']], []]);
  });
});
