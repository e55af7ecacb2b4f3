// The errors of a TaskQueue, and whether they go to the caller or to `onError`.
import { DeadlockError, Mutex, TaskQueue, TimeoutError } from 'millrace';
import { enableDiagnostics } from 'millrace/debug';
import { afterEach, beforeEach, describe, expect, it } from 'vitest';
import { advance, flush, gate, range, track, useFakeTime } from '../support/async.js';
import { manualQueue } from '../support/task-queue.js';

useFakeTime();

it('has a toStringTag, and names a bad argument', () => {
  const queue = new TaskQueue();
  expect(Object.prototype.toString.call(queue)).toBe('[object TaskQueue]');
  expect(() => new TaskQueue({ onError: 1 as never })).toThrow(/^onError must be a function/);
  expect(() => (queue.concurrency = 0)).toThrow(/^concurrency must be/);
});

it('names the wait that timed out, and keeps working', async () => {
  const { queue, enqueue, finish, errors } = manualQueue({ capacity: 0 });
  enqueue('a', { runTimeout: 30 });
  const [blocked, idle] = [enqueue('b', { timeout: 10 }), track(queue.idle({ timeout: 20 }))];
  await advance(30);
  expect([blocked.error, idle.error, ...errors].map((error) => error.message)).toEqual([
    'enqueue on "q" timed out after 10 ms (1/1 running, 1 task waiting)',
    'idle on "q" timed out after 20 ms (1/1 running, 0 tasks waiting)',
    'result on "q" timed out after 30 ms of running',
  ]);
  await finish('a');
  expect(queue.stats()).toMatchObject({ running: 0, queued: 0, waiting: 0 });
});

it("reports a runTimeout even if the task answers it by aborting its caller's signal", async () => {
  const { enqueue, calls, errors } = manualQueue();
  const controller = new AbortController();
  enqueue('a', { runTimeout: 10, signal: controller.signal });
  calls[0]!.signal.addEventListener('abort', () => controller.abort('give up'));
  await advance(10);
  expect(errors).toEqual([expect.any(TimeoutError)]);
});

it('does not give onError a dropped task whose caller gets the error', async () => {
  const { queue, run, enqueue, errors } = manualQueue({ capacity: 1 });
  run('a');
  const dropped = [run('b'), enqueue('c')];
  track(queue.stop({ mode: 'abort' }));
  await flush();
  expect([dropped.map(({ error }) => error.name), errors]).toEqual([['StoppedError', 'StoppedError'], []]);
});

describe('under diagnostics', () => {
  let diagnostics: Disposable;
  beforeEach(() => void (diagnostics = enableDiagnostics()));
  afterEach(() => diagnostics[Symbol.dispose]());

  it.each(['idle', 'stop'] as const)(
    'a task that awaits %s is a deadlock, though slots are free',
    async (operation) => {
      const queue = new TaskQueue({ concurrency: 3 });
      await expect(queue.run(() => queue[operation]())).rejects.toThrow(DeadlockError);
    },
  );

  it('an enqueued task holds a slot like any other', async () => {
    const queue = new TaskQueue();
    const { result } = await queue.enqueue(() => queue.run(() => 1));
    await expect(result).rejects.toThrow(DeadlockError);
  });

  it('a task is not treated as waiting for the result of a task that it has enqueued', async () => {
    const [queue, mutex] = [new TaskQueue(), new Mutex()];
    const { result } = await mutex.run(() => queue.enqueue(() => mutex.run(() => 'ran')));
    expect(await result).toBe('ran');
  });

  it('a task that awaits a slot is a deadlock only once every running task awaits one', async () => {
    const queue = new TaskQueue({ concurrency: 2 });
    const gates = range(2).map(() => gate());
    const results = gates.map(({ promise }) =>
      track(queue.run(() => promise.then(() => queue.run(() => 1)))),
    );
    gates[0]!.open();
    await flush();
    expect(results[0]!.status).toBe('pending');
    gates[1]!.open();
    await flush();
    expect([results[0]!.value, results[1]!.error]).toEqual([1, expect.any(DeadlockError)]);
  });
});
