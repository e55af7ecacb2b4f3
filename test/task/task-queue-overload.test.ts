// A TaskQueue that is given more than it can do: `maxWaiting`, `waitTimeout`, and callers that give up.
import { OverflowError, PauseTokenSource, RateLimiter, TaskQueue, TimeoutError } from 'millrace';
import { PriorityQueue } from 'p-queue';
import { describe, expect, it, vi } from 'vitest';
import { advance, flush, range, spendSlice, track, useFakeTime } from '../support/async.js';
import { manualQueue } from '../support/task-queue.js';

useFakeTime();

const outcomes = (calls: { status: string; error?: any }[]) =>
  calls.map(({ status, error }) => error?.name ?? status);

describe('maxWaiting', () => {
  it('counts each run that has not started together with each enqueue that waits for room', async () => {
    const { queue, run, enqueue } = manualQueue({ capacity: 1, maxWaiting: 2 });
    run('a');
    const calls = [run('b'), enqueue('c'), run('d'), enqueue('e')];
    await flush();
    expect(outcomes(calls)).toEqual(['pending', 'pending', 'OverflowError', 'OverflowError']);
    expect(calls[3]!.error.message).toMatch(/^enqueue on "q" was refused/);
    expect(queue.stats()).toMatchObject({ queued: 1, waiting: 2, refused: 2 });
  });

  it('never refuses an enqueue that has room', async () => {
    const { enqueue, errors } = manualQueue({ capacity: 2, maxWaiting: 0 });
    const calls = ['a', 'b', 'c', 'd'].map((id) => enqueue(id));
    await flush();
    expect([outcomes(calls), errors]).toEqual([['resolved', 'resolved', 'resolved', 'OverflowError'], []]);
  });

  it('counts neither idle nor a task whose enqueue has resolved', async () => {
    const { queue, run, enqueue } = manualQueue({ maxWaiting: 1 });
    run('a');
    const calls = [enqueue('b'), track(queue.idle()), run('c'), track(queue.idle())];
    await flush();
    expect(outcomes(calls)).toEqual(['resolved', 'pending', 'pending', 'pending']);
  });

  it('accepts a task that can start ahead of tasks that wait for their own rate', async () => {
    const rateLimiter = new RateLimiter({ limit: 1, interval: 100 });
    const { run, started } = manualQueue({ concurrency: 9, maxWaiting: 1 });
    const calls = [...['a', 'b', 'c'].map((id) => run(id, { rateLimiter })), run('d')];
    await advance(200);
    expect([started(), calls[2]!.error]).toEqual(['adb', expect.any(OverflowError)]);
  });
});

describe('a call whose start is deferred', () => {
  it.each([
    ['run', 0],
    ['run', 2],
    ['enqueue', 0],
    ['enqueue', 2],
  ] as const)(
    'by the time slice is neither refused nor counted as waiting: %s, maxWaiting %i',
    async (method, maxWaiting) => {
      const fixture = manualQueue({ concurrency: 5, capacity: 0, maxWaiting });
      spendSlice();
      const calls = range(6 + maxWaiting).map((id) => fixture[method](`${id}`));
      await flush();
      expect([fixture.started(), calls.at(-1)!.error]).toEqual(['01234', expect.any(OverflowError)]);
      expect(fixture.queue.stats()).toMatchObject({ waiting: maxWaiting, refused: 1 });
    },
  );

  it('is not counted once its own rate has been granted', async () => {
    const rateLimiter = new RateLimiter({ limit: 1, interval: 100 });
    rateLimiter.tryAcquire();
    const { queue, run, started } = manualQueue({ maxWaiting: 1, concurrency: 2 });
    run('a', { rateLimiter });
    spendSlice();
    rateLimiter.refund(1);
    run('b', { rateLimiter });
    await advance(100);
    expect([started(), queue.stats().refused]).toEqual(['ab', 0]);
  });

  it.each([{}, { waitTimeout: 0 }])('by a task that is starting is not refused, with %o', async (options) => {
    const { queue, run, started } = manualQueue({ maxWaiting: 2 });
    run('a');
    track(queue.run(() => ['c', 'd'].map((id) => run(id, options))));
    run('b');
    queue.concurrency = 9;
    await flush();
    expect([started(), queue.stats().refused]).toEqual(['abcd', 0]);
  });

  /** Calls `action` inside as many nested tasks as the stack may hold. */
  function atDeepestStack(action: () => void, depth = 32): void {
    if (depth === 0) action();
    else void new TaskQueue().run(() => atDeepestStack(action, depth - 1));
  }

  it('by a deep stack is not refused', async () => {
    const { run, started } = manualQueue({ concurrency: 2, maxWaiting: 0 });
    let calls: ReturnType<typeof run>[] = [];
    atDeepestStack(() => (calls = ['a', 'b', 'c'].map((id) => run(id, { waitTimeout: 0 }))));
    expect(started()).toBe('');
    await advance(10);
    expect([started(), outcomes(calls)]).toEqual(['ab', ['pending', 'pending', 'OverflowError']]);
  });

  it('by a deep stack does not start during a pause that begins meanwhile', async () => {
    const source = new PauseTokenSource();
    const { run, started } = manualQueue({ maxWaiting: 0, pause: source.token });
    atDeepestStack(() => run('a'));
    await source.pause();
    await flush();
    expect(started()).toBe('');
    source.resume();
    await flush();
    expect(started()).toBe('a');
  });
});

describe('the waitTimeout of an enqueue', () => {
  it('rejects the call while the call waits for room', async () => {
    const { queue, enqueue, errors } = manualQueue({ capacity: 0 });
    enqueue('a');
    const call = enqueue('b', { waitTimeout: 10 });
    await advance(10);
    expect([call.error, errors, queue.stats().waiting]).toEqual([expect.any(TimeoutError), [], 0]);
  });

  it('keeps counting once the task has room, and then rejects the result and calls onError', async () => {
    const { enqueue, finish, errors, started } = manualQueue({ capacity: 1 });
    for (const id of 'ab') enqueue(id);
    const call = enqueue('c', { waitTimeout: 30 });
    await advance(20);
    await finish('a');
    const result = track(call.value!.result);
    await advance(9);
    expect(result.status).toBe('pending');
    await advance(1);
    await finish('b');
    expect([result.error, errors, started()]).toEqual([expect.any(TimeoutError), [result.error], 'ab']);
  });

  it('ends when the task starts, and runTimeout begins then', async () => {
    const { enqueue, finish, calls } = manualQueue();
    enqueue('a');
    enqueue('b', { waitTimeout: 20, runTimeout: 50 });
    await advance(10);
    await finish('a');
    await advance(49);
    expect(calls[1]!.signal.aborted).toBe(false);
    await advance(1);
    expect(calls[1]!.signal.reason).toBeInstanceOf(TimeoutError);
  });

  it('with 0, rejects the call unless the task starts now, even if there is room', async () => {
    const { queue, enqueue, errors } = manualQueue();
    const calls = ['a', 'b'].map((id) => enqueue(id, { waitTimeout: 0 }));
    await flush();
    expect([outcomes(calls), errors]).toEqual([['resolved', 'TimeoutError'], []]);
    expect(queue.stats()).toMatchObject({ running: 1, queued: 0, refused: 0 });
  });
});

it('holds few entries for callers that gave up, and never searches the queue to remove an entry', async () => {
  const enqueue = vi.spyOn(PriorityQueue.prototype, 'enqueue');
  const remove = vi.spyOn(PriorityQueue.prototype, 'remove');
  const { queue, run, runAbortable, started } = manualQueue();
  for (const id of 'abc') run(id);
  for (const _ of range(1000)) runAbortable('x')();
  expect((enqueue.mock.contexts.at(-1) as PriorityQueue).size).toBeLessThan(100);
  expect(remove).not.toHaveBeenCalled();
  queue.concurrency = 9;
  await flush();
  expect(started()).toBe('abc');
});
