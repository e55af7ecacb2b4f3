// Which inputs make up a batch, and when it starts.
import { scheduler } from 'node:timers/promises';
import { timers } from '#builtins';
import { Batcher, TimeoutError } from 'millrace';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { advance, flush, gate, microtasks, range, spendSlice, track, useFakeTime } from '../support/async.js';
import { manualBatcher } from '../support/batcher.js';
import { failureOf } from '../support/explore.js';

useFakeTime();

const same = <T>(value: T) => value;

describe('weight', () => {
  const weighing = (maxWeight: number) =>
    manualBatcher({ maxWeight, weigh: same, maxWait: 100, concurrency: 9 });

  it('starts a batch at once when it weighs exactly maxWeight', () => {
    const { call, inputs } = weighing(10);
    for (const input of [4, 6]) call(input);
    expect(inputs()).toEqual([[4, 6]]);
  });

  it('counts the weight of the inputs that did not fit into the previous batch', () => {
    const { call, inputs } = weighing(10);
    for (const input of [6, 7, 3]) call(input);
    expect(inputs()).toEqual([[6], [7, 3]]);
  });

  it('carries no rounding error over from earlier batches', async () => {
    const { call, inputs } = weighing(1);
    for (const input of [0.3, 0.6]) call(input);
    await advance(100);
    call(1);
    expect(inputs()).toEqual([[0.3, 0.6], [1]]);
  });
});

describe('a caller that gives up', () => {
  it('does not remove an input that another caller shares', async () => {
    const { batcher, call, cancellable, finish } = manualBatcher({ key: same });
    const cancel = cancellable(1);
    const other = call(1);
    cancel();
    expect(batcher.stats()).toMatchObject({ queued: 1, waiting: 1 });
    await flush();
    await finish(0);
    expect(other.value).toBe(-1);
  });

  it('does not stop later callers of the key from sharing a batch when the abandoned batch returns', async () => {
    const { call, cancellable, finish, inputs } = manualBatcher({ key: same, size: 1, concurrency: 2 });
    cancellable(1)();
    const results = [call(1)];
    await finish(0);
    results.push(call(1));
    await finish(1);
    expect([inputs(), results.map(({ value }) => value)]).toEqual([
      [[1], [1]],
      [-1, -1],
    ]);
  });

  it.each([
    ['is left out of', [2], [], [[2, 3]]],
    ['does not delay, if another caller shares its input,', [1, 2], [[1, 2, 3]], [[1, 2, 3]]],
  ])(
    '%s a batch that an earlier abort listener on the same signal fills',
    async (_, others, atOnce, inTheEnd) => {
      const { call, inputs } = manualBatcher({ key: same, size: 3 });
      const controller = new AbortController();
      const fill = vi.fn(() => (call(3), inputs()));
      controller.signal.addEventListener('abort', fill);
      call(1, { signal: controller.signal });
      for (const input of others) call(input);
      controller.abort();
      await flush();
      expect([fill.mock.results[0]!.value, inputs()]).toEqual([atOnce, inTheEnd]);
    },
  );
});

describe('a timeout of 0', () => {
  it('is refused unless the call starts a batch', async () => {
    const { call, finish, inputs } = manualBatcher({ size: 2 });
    call(1);
    const [filling, behind] = [call(2, { timeout: 0 }), call(3, { timeout: 0 })];
    await finish(0);
    expect([filling.value, behind.error, inputs()]).toEqual([
      -2,
      new TimeoutError('call on Batcher timed out after 0 ms (1/1 running, 1 input waiting)'),
      [[1, 2]],
    ]);
  });

  it("does not wait for another caller's result", async () => {
    const { call } = manualBatcher({ size: 1, key: same });
    call(1);
    const result = call(1, { timeout: 0 });
    await flush();
    expect(result.error).toEqual(
      new TimeoutError('call on Batcher timed out after 0 ms (1/1 running, 0 inputs waiting)'),
    );
  });
});

describe('when the time slice is used up', () => {
  it('the next batch starts only after yielding to the event loop', async () => {
    const { call, inputs } = manualBatcher({ size: 1, concurrency: 9 });
    spendSlice();
    for (const input of [1, 2, 3]) call(input);
    await microtasks(20);
    expect(inputs()).toEqual([[1]]);
    await flush();
    expect(inputs()).toEqual([[1], [2], [3]]);
  });

  it('a call with a timeout of 0 is still accepted', async () => {
    const { call, inputs } = manualBatcher({ size: 1, concurrency: 9 });
    spendSlice();
    for (const input of [1, 2]) call(input);
    call(3, { timeout: 0 });
    expect(inputs()).toEqual([[1], [2], [3]]);
    await flush();
  });
});

describe('a batch function that calls a Batcher', () => {
  it('is not entered again before it has returned', async () => {
    const log: string[] = [];
    const batcher: Batcher<number, number> = new Batcher(
      (inputs) => {
        log.push(`enter ${inputs[0]}`);
        if (inputs[0] === 1) void batcher.call(2);
        log.push(`leave ${inputs[0]}`);
        return inputs;
      },
      { size: 1, concurrency: 2 },
    );
    await batcher.call(1);
    await flush();
    expect(log).toEqual(['enter 1', 'leave 1', 'enter 2', 'leave 2']);
  });

  it('runs a long chain of batchers without nesting every call on one stack', async () => {
    let started = 0;
    const link = (): Promise<string> =>
      new Batcher(async () => [++started < 100 ? await link() : 'end'], { size: 1 }).call(0);
    const result = link();
    expect(started).toBeLessThan(100);
    expect(await result).toBe('end');
  });
});

describe('yielding to the event loop', () => {
  const pairs = () => new Batcher<number, number>(same, { size: 2 });
  const fill = (batcher: Batcher<number, number>) => Promise.all([batcher.call(1), batcher.call(2)]);

  it('does not happen once for every full batch', async () => {
    const batcher = pairs();
    await flush();
    const turns = vi.spyOn(scheduler, 'yield');
    await Promise.all(range(10).map(() => fill(batcher)));
    // One yield is for the batcher, and the other is for the time slice.
    expect(turns.mock.calls.length).toBeLessThanOrEqual(2);
    turns.mockRestore();
  });

  it('still starts a batch after the batcher was used in an explored run that failed', async () => {
    vi.useRealTimers();
    const batcher = pairs();
    await failureOf(() => (void fill(batcher), Promise.reject('the end')), { runs: 1 });
    const result = track(batcher.call(3));
    await flush();
    expect(result.value).toBe(3);
  });

  it('still starts a batch on workerd when the yield of an earlier request never resumed', async () => {
    const lost = gate();
    timers!.bindToRequest = same;
    onTestFinished(() => (delete timers!.bindToRequest, lost.open()));
    const batcher = pairs();
    const turns = vi.spyOn(scheduler, 'yield').mockReturnValue(lost.promise);
    void fill(batcher);
    turns.mockRestore();
    const result = batcher.call(3);
    await flush();
    expect(batcher.stats().waiting).toBe(0);
    lost.open();
    expect(await result).toBe(3);
  });
});
