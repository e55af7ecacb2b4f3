// When a TaskQueue starts its tasks, and in which order it starts or rejects them.
import { RateLimiter, TaskQueue } from 'millrace';
import { describe, expect, it } from 'vitest';
import { flush, gate, range, spendSlice, track, useFakeTime } from '../support/async.js';
import { manualQueue } from '../support/task-queue.js';

useFakeTime();

it('setPriority moves every waiting task with the id, even after another task with that id was aborted', async () => {
  const { queue, run, runAbortable, started } = manualQueue();
  for (const id of 'ab') run(id);
  const leave = runAbortable('c', { id: 7 });
  for (const id of 'de') run(id, { id: 7 });
  leave();
  expect(queue.setPriority(7, 1)).toBe(true);
  queue.concurrency = 9;
  await flush();
  expect([started(), queue.setPriority(7, 2)]).toEqual(['adeb', false]);
});

it('rejects the tasks that it clears in the order in which they would have started', async () => {
  const { queue, run } = manualQueue();
  const order: number[] = [];
  run('a');
  for (const [index, priority] of [0, 2, 1, 2, -1].entries())
    queue.run(() => {}, { priority }).catch(() => order.push(index));
  queue.clear('why');
  await flush();
  expect(order).toEqual([1, 3, 2, 0, 4]);
});

describe('a task that is starting', () => {
  it('starts a nested call synchronously if no other task waits', async () => {
    const { queue, run, started } = manualQueue({ concurrency: 2 });
    expect(await queue.run(() => (run('a'), started()))).toBe('a');
  });

  it('queues a nested call if other tasks wait', async () => {
    const { queue, run, started } = manualQueue();
    run('a');
    const seen = queue.run(() => (run('c', { priority: 1 }), started()));
    run('b');
    queue.concurrency = 9;
    expect([await seen, started()]).toEqual(['a', 'acb']);
  });

  it('can clear the tasks behind it, though slots are free', async () => {
    const { queue, run, started } = manualQueue();
    run('a');
    track(queue.run(() => queue.clear('why')));
    const cleared = run('b');
    queue.concurrency = 9;
    await flush();
    expect([started(), cleared.error]).toEqual(['a', 'why']);
  });

  it('gets room for a nested enqueue only after the callers that already wait for room', async () => {
    const { queue, run } = manualQueue({ capacity: 2 });
    const order: string[] = [];
    const enqueue = (id: string) => void queue.enqueue(() => {}).then(() => order.push(id));
    for (const id of 'ab') run(id);
    track(queue.run(() => enqueue('late')));
    enqueue('early');
    queue.concurrency = 3;
    await flush();
    expect(order).toEqual(['early', 'late']);
  });

  it.each<[string, (shared: TaskQueue, task: () => void) => void]>([
    ['one queue', (shared, task) => void shared.run(task)],
    ['a queue each', (_, task) => void new TaskQueue().run(task)],
    [
      'queues that are resized',
      (_, task) => {
        const queue = new TaskQueue();
        void queue.run(task);
        queue.concurrency = 2;
      },
    ],
  ])('limits the depth of the stack in a chain through %s', async (_, submit) => {
    const shared = new TaskQueue({ concurrency: Infinity });
    let [count, depth, deepest] = [0, 0, 0];
    const task = () => {
      deepest = Math.max(deepest, ++depth);
      if (++count < 50) submit(shared, task);
      depth--;
    };
    submit(shared, task);
    await flush();
    expect(count).toBe(50);
    expect(deepest).toBeLessThan(50);
  });
});

describe('once the time slice is used up', () => {
  /** Uses up the time slice and starts one task. That start notices, so the queue defers later starts. */
  function putOffStarts(queue: TaskQueue) {
    spendSlice();
    void queue.run(() => {});
  }

  it('defers calls whose priority is no higher than that of a waiting task, even during a drain', async () => {
    const { queue, run, started } = manualQueue({ concurrency: 9 });
    await queue.run(() => {}, { priority: -9 });
    putOffStarts(queue);
    for (const id of 'abc') run(id, { priority: id === 'c' ? -1 : 0 });
    track(queue.stop());
    expect(started()).toBe('');
    await flush();
    expect(started()).toBe('abc');
  });

  it('defers all but the first nested call of a starting task', async () => {
    const { queue, run, started } = manualQueue({ concurrency: 9 });
    const seen = queue.run(() => {
      spendSlice();
      for (const id of 'abc') run(id, { priority: id === 'c' ? 1 : 0 });
      queue.concurrency = 8;
      return started();
    });
    await flush();
    expect([await seen, started()]).toEqual(['a', 'acb']);
  });

  it('does not give the slot of a deferred task to a higher priority, after another task was aborted', async () => {
    const { queue, run, runAbortable, started } = manualQueue();
    putOffStarts(queue);
    run('a');
    runAbortable('b')();
    run('c', { priority: 1 });
    await flush();
    expect(started()).toBe('a');
  });

  it('gives new slots to the waiting tasks before a later call of medium priority', async () => {
    const { queue, run, started } = manualQueue();
    spendSlice();
    for (const id of 'al') run(id);
    run('h', { priority: 2 });
    queue.concurrency = 3;
    run('m', { priority: 1 });
    await flush();
    expect(started()).toBe('ahl');
  });

  it('refuses a call whose signal is aborted by a deferred task', async () => {
    const { queue, enqueue, started } = manualQueue();
    const controller = new AbortController();
    putOffStarts(queue);
    void queue.run(() => controller.abort('why'));
    const refused = enqueue('a', { priority: 1, signal: controller.signal });
    await flush();
    expect([refused.error, started()]).toEqual(['why', '']);
  });

  it('starts the deferred tasks before a higher priority, but not the tasks that they submit', async () => {
    const queue = new TaskQueue();
    let count = 0;
    const again = () => void (++count < 9 && queue.run(again));
    putOffStarts(queue);
    void queue.run(again);
    void queue.run(() => {}, { priority: 1 });
    expect(count).toBe(1);
    await flush();
    expect(count).toBe(9);
  });

  it('clears all but one task for each free slot', async () => {
    const { queue, run } = manualQueue({ concurrency: 3 });
    run('a');
    putOffStarts(queue);
    const results = range(5).map((index) => track(queue.run(() => index)));
    queue.clear('why');
    await flush();
    expect(results.map(({ value, error }) => value ?? error)).toEqual([0, 1, 'why', 'why', 'why']);
  });

  it("cancels its request to the queue's limiter when the last task is aborted", async () => {
    const rateLimiter = new RateLimiter({ limit: 1, interval: 100 });
    const { queue, run, runAbortable } = manualQueue({ concurrency: 9, rateLimiter });
    putOffStarts(queue);
    const leave = runAbortable('a');
    run('b', { timeout: 0 });
    expect(rateLimiter.stats().waiting).toBe(1);
    leave();
    expect(rateLimiter.stats().waiting).toBe(0);
    await flush();
  });
});

it('setPriority changes which blocked enqueue gets the next room', async () => {
  const queue = new TaskQueue({ concurrency: 1, capacity: 1 });
  const [first, second] = [gate(), gate()];
  await queue.enqueue(() => first.promise);
  await queue.enqueue(() => second.promise, { priority: 9 });
  const [early, late] = ['early', 'late'].map((id) => track(queue.enqueue(() => {}, { id })));
  queue.setPriority('late', 1);
  first.open();
  await flush();
  expect([early!.status, late!.status]).toEqual(['pending', 'resolved']);
});
