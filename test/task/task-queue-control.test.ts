// A TaskQueue's `clear`, `setPriority` and `onError`, and the `rateLimiter` of a single call.
import {
  PauseTokenSource,
  RateLimiter,
  sleep,
  StoppedError,
  TaskQueue,
  type TaskQueueOptions,
  TimeoutError,
} from 'millrace';
import { describe, expect, it, vi } from 'vitest';
import { advance, flush, manual, range, spendSlice, throws, track, useFakeTime } from '../support/async.js';

useFakeTime();

function setUp(options?: TaskQueueOptions) {
  const onError = vi.fn();
  const queue = new TaskQueue({ onError, ...options });
  const { fn, calls, inputs } = manual<string>();
  const run = (id: string, more?) => track(queue.run((context) => fn(id, context), { id, ...more }));
  const enqueue = (id: string, more?) => track(queue.enqueue((context) => fn(id, context), { id, ...more }));
  const finish = (index: number) => (calls[index]!.open(), flush());
  return { queue, run, enqueue, finish, calls, inputs, errors: () => onError.mock.calls.flat() };
}

const limiter = (limit: number, interval: number) => new RateLimiter({ limit, interval });

it.each([false, true])(
  'frees the slot before the caller resumes, and keeps the order (time slice used up: %s)',
  async (spent) => {
    const { queue, run, finish, inputs } = setUp();
    await queue.run(async () => {});
    if (spent) {
      spendSlice();
      void queue.run(() => {});
    }
    run('first');
    run('routine');
    run('urgent', { priority: 9 });
    for (const index of range(3)) await finish(index);
    expect(inputs()).toEqual(['first', 'urgent', 'routine']);
  },
);

it('accepts a timeout of 0 while a slot is free, even when the time slice is used up', async () => {
  const { enqueue, inputs } = setUp({ concurrency: 5, capacity: 0 });
  spendSlice();
  const results = [
    enqueue('a'),
    enqueue('b'),
    ...['c', 'd', 'e', 'f'].map((id) => enqueue(id, { timeout: 0 })),
  ];
  await flush();
  expect([inputs().join(''), results.at(-1)!.error]).toEqual(['abcde', expect.any(TimeoutError)]);
});

it('clears its backlog and keeps working', async () => {
  const { queue, run, enqueue, finish, calls, inputs, errors } = setUp({ name: 'jobs', capacity: 1 });
  const [first, queued, blocked] = [run('a'), enqueue('b'), enqueue('c')];
  queue.clear();
  const other = run('d');
  queue.clear('why');
  run('e');
  await finish(0);
  await expect(queued.value!.result).rejects.toMatchObject({
    name: 'AbortError',
    message: '"jobs" was cleared',
  });
  expect([first.status, calls[0]!.signal.aborted, blocked.status, other.error]).toEqual([
    'resolved',
    false,
    'rejected',
    'why',
  ]);
  expect([inputs(), errors()]).toEqual([['a', 'e'], []]);
});

it('sets the priority of waiting tasks, also in the wait for room', async () => {
  const { queue, run, enqueue, finish, inputs } = setUp({ capacity: 1 });
  run('a');
  const [, , last] = ['b', 'c', 'd'].map((id) => enqueue(id));
  expect(['d', 'a', 'unknown'].map((id) => queue.setPriority(id, 5))).toEqual([true, false, false]);
  queue.setPriority('b', -1);
  await finish(0);
  expect(last!.status).toBe('resolved');
  for (const index of range(3, 1)) await finish(index);
  expect(inputs()).toEqual(['a', 'd', 'c', 'b']);
  expect(() => queue.setPriority('a', NaN)).toThrow('priority must be a finite number, got NaN');
  await expect(queue.run(() => {}, { id: {} as never })).rejects.toThrow('id must be a string or a number');
});

describe('onError', () => {
  it('gets the failure of an enqueued task, but not a failure that run rejects with', async () => {
    const { queue, errors } = setUp();
    const { result } = await queue.enqueue(throws('enqueued'));
    await expect(queue.run(throws('awaited'))).rejects.toBe('awaited');
    await expect(result).rejects.toBe('enqueued');
    expect(errors()).toEqual(['enqueued']);
  });

  it('gets the failure of a task whose caller has aborted, unless the failure is the abort reason', async () => {
    const { run, enqueue, calls, errors } = setUp({ concurrency: 3 });
    const controller = new AbortController();
    for (const submit of [run, run, enqueue]) submit('task', { signal: controller.signal });
    controller.abort('left');
    ['broken', 'left', 'left'].forEach((error, index) => calls[index]!.fail(error));
    await flush();
    expect(errors()).toEqual(['broken']);
  });

  it('gets an enqueued task that ran too long, or that a stop or its limiter dropped', async () => {
    const rateLimiter = limiter(1, 1000);
    const { queue, enqueue, errors } = setUp({ concurrency: 9 });
    enqueue('slow', { runTimeout: 10, rateLimiter });
    enqueue('refused', { rateLimiter });
    await advance(10);
    rateLimiter[Symbol.dispose]();
    await flush();
    queue.concurrency = 1;
    enqueue('dropped');
    track(queue.stop({ mode: 'abort' }));
    expect(errors()).toEqual([expect.any(TimeoutError), expect.any(StoppedError), expect.any(StoppedError)]);
  });
});

describe("a call's own rate", () => {
  it("is spent together with the queue's, and lets other tasks pass while it waits", async () => {
    const [shared, narrow] = [limiter(4, 1000), limiter(1, 100)];
    const { run, inputs } = setUp({ concurrency: 9, rateLimiter: shared });
    for (const id of 'abc') run(id, { rateLimiter: narrow });
    for (const id of 'xy') run(id);
    expect([inputs().join(''), shared.stats().available]).toEqual(['axy', 1]);
    await advance(200);
    expect([inputs().join(''), narrow.stats().available]).toEqual(['axyb', 1]);
    await advance(800);
    expect([inputs().join(''), vi.getTimerCount()]).toEqual(['axybc', 0]);
  });

  it("keeps the order of priorities while every task waits for the queue's rate", async () => {
    const { run, inputs } = setUp({ concurrency: 9, rateLimiter: limiter(1, 100) });
    for (const priority of range(4)) run(`${priority}`, { priority, rateLimiter: limiter(1, 1) });
    await advance(300);
    expect(inputs().join('')).toBe('0321');
  });

  it('is not held while its task waits for a slot or a pause', async () => {
    const [narrow, source] = [limiter(1, 100), new PauseTokenSource()];
    const { run, finish, inputs } = setUp({ pause: source.token });
    narrow.tryAcquire();
    run('rated', { rateLimiter: narrow });
    run('plain');
    await advance(100);
    expect(narrow.stats().available).toBe(1);
    track(source.pause());
    await finish(0);
    expect([inputs(), narrow.stats().available]).toEqual([['plain'], 1]);
    source.resume();
    await flush();
    expect(inputs()).toEqual(['plain', 'rated']);
  });

  it('is not starved when the limiter and the slot are free at different times', async () => {
    const narrow = limiter(1, 100);
    const { run, finish, inputs } = setUp();
    track(
      (async () => {
        for (;;) await narrow.acquire();
      })(),
    );
    run('rated', { rateLimiter: narrow });
    for (const id of range(9)) run(`${id}`);
    await advance(150);
    await finish(0);
    await advance(150);
    expect(inputs()).toEqual(['0', 'rated']);
    narrow[Symbol.dispose]();
  });
});

it('starts none of the paused tasks that an abort rejects', async () => {
  const source = new PauseTokenSource();
  await source.pause();
  const { queue, run, inputs } = setUp({ pause: source.token });
  const result = run('a');
  await queue.stop({ mode: 'abort' });
  await flush();
  expect([inputs(), result.error, source.stats().waiting]).toEqual([[], expect.any(StoppedError), 0]);
});

it.each<[string, (queue: TaskQueue) => unknown]>([
  ['clear', (queue) => queue.clear()],
  ['an abort', (queue) => queue.stop({ mode: 'abort' })],
  ['a lower concurrency', (queue) => (queue.concurrency = 1)],
  ['setPriority', (queue) => queue.setPriority('d', 9)],
  ['a priority between the others', (queue) => queue.run(() => new Promise(() => {}), { priority: 1 })],
])('gives out its free slots before %s, even when the time slice is used up', async (_, act) => {
  const { queue, run, inputs } = setUp({ concurrency: 3 });
  spendSlice();
  for (const id of ['a', 'b', 'c', 'd']) run(id, { priority: id < 'c' ? 2 : 0 });
  act(queue);
  await flush();
  expect(inputs()).toEqual(['a', 'b', 'c']);
});

it('fails a task whose limiter is disposed, when submitted with a timeout of 0 or from a starting task', async () => {
  const rateLimiter = limiter(9, 10);
  const { queue, run, enqueue } = setUp({ concurrency: 2, rateLimiter });
  const { nested } = await queue.run(() => (rateLimiter[Symbol.dispose](), { nested: run('a') }));
  const urgent = enqueue('b', { timeout: 0 });
  await flush();
  const result = track(urgent.value.result);
  await flush();
  expect([nested.error, result.error]).toEqual([expect.any(StoppedError), expect.any(StoppedError)]);
});

it('gives onError each enqueued task that a stop aborts or drops, but no task aborted by its own signal', async () => {
  const onError = vi.fn();
  const queue = new TaskQueue({ concurrency: 3, onError });
  const task = ({ signal }) => sleep(Infinity, { signal });
  const own = new AbortController();
  await queue.enqueue(task, { signal: own.signal });
  own.abort();
  const awaited = track(queue.run(task));
  const enqueued = await Promise.all(range(3).map(() => queue.enqueue(task)));
  track(queue.stop({ gracePeriod: 10 }));
  await advance(10);
  await Promise.all(enqueued.map(({ result }) => expect(result).rejects.toThrow(StoppedError)));
  expect(awaited.error).toBeInstanceOf(StoppedError);
  expect(onError.mock.calls).toEqual(range(3).map(() => [expect.any(StoppedError)]));
});
