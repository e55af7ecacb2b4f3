// The tasks of a TaskQueue that wait for a rate of their own.
import { PauseTokenSource, RateLimiter } from 'millrace';
import { describe, expect, it, vi } from 'vitest';
import { advance, flush, track, useFakeTime } from '../support/async.js';
import { manualQueue } from '../support/task-queue.js';

useFakeTime();

/** A limiter that has no permit for the next 100 ms. */
function spentLimiter() {
  const limiter = new RateLimiter({ name: 'api', limit: 1, interval: 100 });
  limiter.tryAcquire();
  return limiter;
}

it('starts the tasks that share a limiter by priority, and makes one request to the limiter at a time', async () => {
  const rateLimiter = spentLimiter();
  const { queue, run, started } = manualQueue({ concurrency: 9 });
  for (const id of 'abc') run(id, { rateLimiter });
  run('d', { rateLimiter, priority: 1 });
  queue.setPriority('c', 2);
  expect(rateLimiter.stats().waiting).toBe(1);
  await advance(400);
  expect([started(), vi.getTimerCount()]).toEqual(['cdab', 0]);
});

it.each([
  [0, 'b'],
  [1, 'a'],
])("keeps its place in the limiter's queue when task %d is aborted", async (index, stays) => {
  const rateLimiter = spentLimiter();
  const { runAbortable, started } = manualQueue();
  const leave = ['a', 'b'].map((id) => runAbortable(id, { rateLimiter }));
  const outsider = track(rateLimiter.acquire());
  leave[index]!();
  await advance(100);
  expect([started(), outsider.status]).toEqual([stays, 'pending']);
});

it('cancels its request to a limiter when the last task that waits for the limiter is aborted', () => {
  const rateLimiter = spentLimiter();
  const { runAbortable } = manualQueue();
  for (const leave of ['a', 'b'].map((id) => runAbortable(id, { rateLimiter }))) leave();
  expect([rateLimiter.stats().waiting, vi.getTimerCount()]).toEqual([0, 0]);
});

it('starts a light task as soon as the heavy task ahead is aborted', async () => {
  const limiter = new RateLimiter({ limit: 3, interval: 100 });
  limiter.tryAcquire();
  const { run, runAbortable, started } = manualQueue();
  const leave = runAbortable('h', { rateLimiter: { limiter, weight: 3 } });
  run('l', { rateLimiter: limiter });
  await flush();
  expect(started()).toBe('');
  leave();
  await flush();
  expect([started(), limiter.stats().available, vi.getTimerCount()]).toEqual(['l', 1, 0]);
});

it('gives a refunded permit to the waiting task, and not to a new task', async () => {
  const rateLimiter = spentLimiter();
  const { run, started } = manualQueue({ concurrency: 9 });
  run('a', { rateLimiter });
  rateLimiter.refund(1);
  run('b', { rateLimiter });
  await flush();
  expect(started()).toBe('a');
});

it('drains the tasks that wait for their rate, even while paused', async () => {
  const [rateLimiter, source] = [spentLimiter(), new PauseTokenSource()];
  await source.pause();
  const { queue, run, finish, started } = manualQueue({ pause: source.token });
  run('a', { rateLimiter });
  const stopped = track(queue.stop());
  await advance(100);
  expect(started()).toBe('a');
  await finish('a');
  expect(stopped.status).toBe('resolved');
});

it('refuses a call whose limiter is disposed, without waiting for a slot', async () => {
  const rateLimiter = spentLimiter();
  const { run, enqueue } = manualQueue();
  run('a');
  rateLimiter[Symbol.dispose]();
  const refused = enqueue('b', { rateLimiter });
  await flush();
  expect(refused.error.message).toBe('enqueue on "api" failed because it was disposed');
});

it("reserves no slot for a limiter's next task if the previous task started on time", async () => {
  const rateLimiter = spentLimiter();
  const { run, finish, started } = manualQueue();
  for (const id of 'ab') run(id, { rateLimiter });
  await advance(100);
  run('x');
  await finish('a');
  expect(started()).toBe('ax');
});

describe('after a task missed its rate because every slot was taken', () => {
  /**
   * `x` is running, another caller has taken the permit that the tasks in `ids` waited for, and `y` and `z`
   * wait behind those tasks.
   */
  async function missTurn(ids: string) {
    const rateLimiter = spentLimiter();
    const fixture = manualQueue();
    const leave = ids.split('').map((id) => fixture.runAbortable(id, { rateLimiter }));
    for (const id of 'xyz') fixture.run(id);
    await advance(100);
    expect([fixture.started(), rateLimiter.tryAcquire()]).toEqual(['x', true]);
    return { ...fixture, rateLimiter, leave };
  }

  it('a slot is reserved for the task, even against later calls, for one start only', async () => {
    const { queue, run, finish, started } = await missTurn('ab');
    await finish('x');
    run('w');
    expect([started(), queue.stats().running]).toEqual(['x', 0]);
    await advance(100);
    await finish('a');
    expect(started()).toBe('xay');
  });

  it('the other slots are given out', async () => {
    const { queue, started } = await missTurn('a');
    queue.concurrency = 3;
    expect(started()).toBe('xy');
    await advance(100);
    expect(started()).toBe('xya');
  });

  it('the reserved slot is given out at once if the task is aborted', async () => {
    const { finish, leave, started } = await missTurn('a');
    await finish('x');
    leave[0]!();
    expect(started()).toBe('xy');
  });

  it("the slot stays reserved for the limiter's next task if the first task is aborted", async () => {
    const { finish, leave, started } = await missTurn('ab');
    leave[0]!();
    await finish('x');
    await advance(100);
    expect(started()).toBe('xb');
  });

  it('no slot is reserved for a task that arrives after all the earlier tasks were aborted', async () => {
    const { run, finish, leave, rateLimiter, started } = await missTurn('a');
    leave[0]!();
    run('b', { rateLimiter, priority: 1 });
    await finish('x');
    expect(started()).toBe('xy');
  });
});
