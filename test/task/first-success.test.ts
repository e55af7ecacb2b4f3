import { firstSuccess, type FirstSuccessOptions, type TaskContext, TimeoutError } from 'millrace';
import { expect, it, vi } from 'vitest';
import {
  advance,
  flush,
  gate,
  itAtScale,
  manual,
  range,
  spendSlice,
  throws,
  track,
  unhandledDuring,
  useFakeTime,
} from '../support/async.js';

useFakeTime();

function race(count: number, options?: FirstSuccessOptions<unknown>) {
  const { fn, calls } = manual<number>();
  const tasks = range(count).map((index) => (context: TaskContext) => fn(index, context));
  return { result: track(firstSuccess(tasks, options)), calls };
}

it('starts all the tasks together by default, even when the time slice is used up', async () => {
  spendSlice();
  expect(race(3).calls).toHaveLength(3);
  await flush();
});

it('starts each task `stagger` ms after the previous task, or as soon as the previous task fails', async () => {
  const { calls } = race(4, { stagger: 100 });
  await advance(130);
  calls[0]!.fail('an earlier task');
  await flush();
  expect(calls).toHaveLength(2);
  calls[1]!.fail('the task before');
  await flush();
  await advance(99);
  expect(calls).toHaveLength(3);
  await advance(1);
  expect(calls).toHaveLength(4);
});

it('aborts only the losing tasks, and waits for them and for onDrop', async () => {
  const closing = gate();
  const onDrop = vi.fn(() => closing.promise);
  const { result, calls } = race(3, { onDrop });
  calls[1]!.open('winner');
  await flush();
  expect(calls.map(({ signal }) => signal.aborted)).toEqual([true, false, true]);
  calls[0]!.open('late');
  calls[2]!.fail('discarded');
  await flush();
  expect([result.status, onDrop.mock.calls]).toEqual(['pending', [['late']]]);
  closing.open();
  await flush();
  expect(result.value).toBe('winner');
});

it('rejects with every error, in the order of the tasks', async () => {
  const { result, calls } = race(2);
  calls[1]!.fail('second');
  calls[0]!.fail(undefined);
  await flush();
  expect(result.error).toBeInstanceOf(AggregateError);
  expect(result.error.errors).toEqual([undefined, 'second']);
  await expect(firstSuccess([])).rejects.toBeInstanceOf(AggregateError);
});

it("drops the winner's result too, if the call times out while it waits for a loser", async () => {
  const onDrop = vi.fn();
  const { result, calls } = race(2, { onDrop, timeout: 10 });
  calls[0]!.open('winner');
  await advance(10);
  expect([result.status, calls[0]!.signal.aborted]).toEqual(['pending', true]);
  calls[1]!.open('loser');
  await flush();
  expect([result.error, onDrop.mock.calls.flat()]).toEqual([expect.any(TimeoutError), ['winner', 'loser']]);
});

it('makes a failure of onDrop unhandled, unless the abort caused it', async () => {
  const unhandled = await unhandledDuring(async () => {
    const { result, calls } = race(3, { onDrop: (error) => Promise.reject(error) });
    calls[0]!.open('winner');
    await flush();
    calls[1]!.open(calls[1]!.signal.reason);
    calls[2]!.open('cannot close');
    await flush();
    expect(result.value).toBe('winner');
  });
  expect(unhandled).toEqual(['cannot close']);
});

itAtScale.each([0, Infinity])(
  'reaches the last task after many tasks that throw at once, with a stagger of %d',
  async (stagger) => {
    const tasks = [...range(20_000).map(() => throws('down')), () => 'up'];
    expect(await firstSuccess(tasks, { stagger })).toBe('up');
  },
);

it('starts nothing if an argument is bad', async () => {
  const task = vi.fn();
  await expect(firstSuccess(task as never)).rejects.toThrow('tasks must be an iterable of functions');
  await expect(firstSuccess([task, Promise.resolve() as never])).rejects.toThrow(
    'tasks[1] must be a function, got a promise',
  );
  await expect(firstSuccess([task], { stagger: -1 })).rejects.toThrow(RangeError);
  expect(task).not.toHaveBeenCalled();
});
