import { PauseTokenSource, RateLimiter, sleep, StoppedError, TaskQueue, TimeoutError } from 'millrace';
import { describe, expect, it, vi } from 'vitest';
import {
  advance,
  flush,
  gate,
  isReleased,
  manual,
  range,
  throws,
  track,
  unhandledDuring,
  useFakeTime,
} from '../support/async.js';

useFakeTime();

function setUp(options = {}) {
  const queue = new TaskQueue({ name: 'q', ...options });
  const { fn, calls, inputs } = manual();
  const run = (id, more = {}) => track(queue.run((context) => fn(id, context), more));
  const enqueue = (id, more = {}) => track(queue.enqueue((context) => fn(id, context), more));
  const finish = async (index: number) => (calls[index]!.open(calls[index]!.input), flush());
  return { queue, calls, inputs, run, enqueue, finish };
}

it.each([0, 2, Infinity])('starts by priority, then in call order, at capacity %d', async (capacity) => {
  const { inputs, run, enqueue, finish } = setUp({ capacity });
  run('busy');
  for (const [id, priority] of [
    ['low', -1],
    ['a', 0],
    ['high 1', 5],
    ['b', 0],
    ['top', 5.5],
    ['high 2', 5],
  ]) {
    (id === 'a' || id === 'top' ? enqueue : run)(id, { priority });
  }
  for (const index of range(6)) await finish(index);
  expect(inputs()).toEqual(['busy', 'top', 'high 1', 'high 2', 'a', 'b', 'low']);
});

it('never runs two at once when three slow tasks time out', async () => {
  const { queue, calls, run, finish } = setUp();
  const results = [10, 20, 30].map((timeout) => run(timeout, { timeout }));
  const idle = track(queue.idle());
  await advance(30);
  expect(results[1]!.error).toEqual(
    new TimeoutError('run on "q" timed out after 20 ms (1/1 running, 2 tasks waiting)'),
  );
  expect([calls.length, idle.status, queue.stats().running]).toEqual([1, 'pending', 1]);
  await finish(0);
  expect([calls.length, idle.status]).toEqual([1, 'resolved']);
});

it('follows a change of concurrency', async () => {
  const { queue, calls, run, finish } = setUp();
  for (const id of range(5)) run(id);
  queue.concurrency = 3;
  expect([queue.concurrency, calls.length]).toEqual([3, 3]);
  queue.concurrency = 1;
  await finish(0);
  await finish(1);
  expect(calls).toHaveLength(3);
  await finish(2);
  expect(calls).toHaveLength(4);
});

describe('enqueue', () => {
  it('waits for room, and gives the result', async () => {
    const { queue, enqueue, finish } = setUp({ capacity: 1 });
    const results = range(3).map((id) => enqueue(id));
    await flush();
    expect(results.map((result) => result.status)).toEqual(['resolved', 'resolved', 'pending']);
    expect(queue.stats()).toEqual({
      state: 'running',
      concurrency: 1,
      running: 1,
      queued: 1,
      capacity: 1,
      waiting: 1,
      refused: 0,
    });
    await finish(0);
    expect([await results[0]!.value!.result, results[2]!.status, queue.stats().waiting]).toEqual([
      0,
      'resolved',
      0,
    ]);
  });

  it('applies its timeout to the wait for room, and its signal to the task too', async () => {
    const { queue, calls, enqueue } = setUp({ capacity: 1 });
    const controller = new AbortController();
    const results = range(2).map((id) => enqueue(id, { timeout: 0, signal: controller.signal }));
    const blocked = enqueue('blocked');
    await advance(100);
    expect(calls[0]!.signal.aborted).toBe(false);
    controller.abort('stop');
    for (const { value } of results) await expect(value!.result).rejects.toBe('stop');
    expect([calls[0]!.signal.reason, blocked.status, queue.stats()]).toMatchObject([
      'stop',
      'resolved',
      { queued: 1, waiting: 0 },
    ]);
  });

  it('leaves no unhandled rejection when its result is ignored', async () => {
    expect(await unhandledDuring(() => new TaskQueue().enqueue(throws('why')))).toEqual([]);
  });
});

describe('under a rate limit', () => {
  it('starts the highest priority when a permit comes, and ignores the wall clock', async () => {
    const { inputs, run } = setUp({
      concurrency: 9,
      rateLimiter: new RateLimiter({ limit: 2, interval: 100 }),
    });
    for (const id of range(5)) run(id);
    vi.setSystemTime(Date.now() - 86_400_000);
    await advance(99);
    run('urgent', { priority: 1 });
    expect(inputs()).toEqual([0, 1]);
    await advance(1);
    expect(inputs()).toEqual([0, 1, 'urgent', 2]);
  });

  it('holds a permit that counts from the finish, and spends no permit on a task that gave up', async () => {
    const rateLimiter = new RateLimiter({ limit: 1, interval: 100, countFrom: 'finish' });
    const queue = new TaskQueue({ concurrency: 2, rateLimiter });
    const results = [
      queue.run(() => sleep(50), { timeout: 0 }),
      queue.run(() => {}, { timeout: 0 }),
      queue.run(() => {}, { timeout: 149 }),
    ].map(track);
    await advance(149);
    expect(results.map((result) => result.error.name)).toEqual(range(3).map(() => 'TimeoutError'));
    expect([rateLimiter.stats(), vi.getTimerCount()]).toMatchObject([{ available: 0, waiting: 0 }, 0]);
    await advance(1);
    expect(rateLimiter.stats().available).toBe(1);
  });

  it('fails the waiting tasks when the limiter is disposed', async () => {
    const rateLimiter = new RateLimiter({ limit: 1, interval: 100 });
    const { run } = setUp({ concurrency: 2, rateLimiter });
    const results = range(3).map((id) => run(id));
    rateLimiter[Symbol.dispose]();
    await flush();
    expect(results.map((result) => result.error?.name)).toEqual([undefined, 'StoppedError', 'StoppedError']);
  });

  it('pauses without waiting for the rate, and saves up no permits during the pause', async () => {
    const source = new PauseTokenSource();
    const rateLimiter = new RateLimiter({ limit: 1, interval: 100 });
    const { calls, run, finish } = setUp({ concurrency: 9, rateLimiter, pause: source.token });
    for (const id of range(4)) run(id);
    const pause = track(source.pause());
    await flush();
    expect(pause.status).toBe('pending');
    await finish(0);
    await advance(1000);
    expect([pause.status, calls.length, rateLimiter.stats().available]).toEqual(['resolved', 1, 1]);
    expect(run('now', { timeout: 0 }).status).toBe('pending');
    source.resume();
    await advance(99);
    expect(calls).toHaveLength(2);
  });
});

describe('stop', () => {
  it('drains, even while paused', async () => {
    const source = new PauseTokenSource();
    await source.pause();
    const queue = new TaskQueue({ capacity: 1, pause: source.token });
    const results = Promise.all(range(3).map((id) => queue.run(() => id)));
    await expect(queue.idle({ timeout: 0 })).rejects.toThrow('(paused, 0/1 running, 3 tasks waiting)');
    await Promise.all([queue[Symbol.asyncDispose](), queue.completion]);
    expect([await results, source.stats()]).toEqual([range(3), { running: 0, waiting: 0 }]);
    await expect(queue.enqueue(() => {})).rejects.toEqual(
      new StoppedError('enqueue on TaskQueue failed because it was stopped'),
    );
  });

  it.each([{ mode: 'abort' } as const, { gracePeriod: 10 }])(
    'with %o rejects the queued tasks, and awaits the running task',
    async (options) => {
      const { queue, calls, run, enqueue, finish } = setUp({ capacity: 2 });
      const results = [run(0), run(1), enqueue(2), enqueue(3), run(4)];
      const stopped = track(queue.stop(options));
      await advance(10);
      expect(results.map((result) => result.error?.name)).toEqual([
        undefined,
        'StoppedError',
        undefined,
        'StoppedError',
        'StoppedError',
      ]);
      await expect(results[2]!.value.result).rejects.toBeInstanceOf(StoppedError);
      expect([calls[0]!.signal.aborted, stopped.status, queue.stats().waiting]).toEqual([true, 'pending', 0]);
      await finish(0);
      expect([stopped.status, calls.length, queue.stats().state]).toEqual(['resolved', 1, 'stopped']);
    },
  );
});

it('keeps nothing of a task that ran or was aborted', async () => {
  const { queue, run } = setUp();
  expect(await isReleased((item) => queue.run(() => item).then(() => {}))).toBe(true);
  run('busy');
  const abort = (item) => {
    const controller = new AbortController();
    const result = queue.run(() => item, { signal: controller.signal });
    controller.abort('stop');
    return result.catch(() => {});
  };
  expect(await isReleased(abort)).toBe(true);
});

it('refuses bad arguments', async () => {
  for (const name of ['concurrency', 'capacity', 'rateLimiter', 'pause']) {
    expect(() => new TaskQueue({ [name]: -1 })).toThrow(new RegExp(`^${name} must be`));
  }
  const queue = new TaskQueue();
  expect(() => (queue.concurrency = 0)).toThrow(RangeError);
  await expect(queue.run(() => {}, { priority: NaN })).rejects.toThrow(
    'priority must be a finite number, got NaN',
  );
  await expect(queue.enqueue(Promise.resolve() as never)).rejects.toThrow(
    'task must be a function, got a promise',
  );
});

it('keeps many priorities in order when most of their callers abort', async () => {
  const queue = new TaskQueue();
  const { promise, open } = gate();
  const controller = new AbortController();
  const [kept, order]: [number[], number[]] = [[], []];
  track(queue.run(() => promise));
  for (const index of range(3000)) {
    const priority = (index * 7919) % 1009;
    if (index % 20 === 0) kept.push(priority);
    const signal = index % 20 === 0 ? undefined : controller.signal;
    track(queue.run(() => order.push(priority), { priority, signal }));
  }
  controller.abort();
  open();
  await queue.idle();
  expect(order).toEqual(kept.sort((a, b) => b - a));
});

it('is idle the moment its last task ends, even if another is added at once', async () => {
  const { queue, run } = setUp();
  const task = queue.run(flush);
  const idle = queue.idle();
  await task;
  run('next');
  await expect(idle).resolves.toBeUndefined();
});

it('does not start an aborted task when an earlier abort listener frees a slot', () => {
  const { queue, inputs, run } = setUp();
  const controller = new AbortController();
  controller.signal.addEventListener('abort', () => (queue.concurrency = 2));
  for (const id of range(3)) run(id, id === 1 ? { signal: controller.signal } : {});
  controller.abort();
  expect(inputs()).toEqual([0, 2]);
});

it('starts the calls that a starting task makes, at once while slots are free', async () => {
  const queue = new TaskQueue({ concurrency: 4 });
  const nested = await queue.run(() => range(4).map((n) => track(queue.run(async () => n, { timeout: 0 }))));
  await flush();
  expect(nested.map(({ value, error }) => value ?? error.name)).toEqual([0, 1, 2, 'TimeoutError']);
});
