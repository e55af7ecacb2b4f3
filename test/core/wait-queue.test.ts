import { expect, it, vi } from 'vitest';
import { observe, hooks } from '../../src/core/hooks.js';
import { WaitQueue } from '../../src/core/wait/wait-queue.js';
import { watchCancellation } from '../../src/core/wait/waiter.js';
import { advance, flush, listenersOn, range, throws, track, useFakeTime } from '../support/async.js';

useFakeTime();

const setUp = () => ({ queue: new WaitQueue<number>(), owner: { label: '"x"', withdrawn: vi.fn() } });

it('settles a waiter by the first of grant, fail and cancel', async () => {
  const { queue, owner } = setUp();
  const result = track(queue.park(owner, 'wait', 0));
  const waiter = queue.first!;
  waiter.grant('first');
  waiter.fail('second');
  waiter.cancel('third');
  await flush();
  expect(result).toEqual({ status: 'resolved', value: 'first' });
  expect(owner.withdrawn).not.toHaveBeenCalled();
  expect(queue.size).toBe(0);
});

it('tells the owner of a cancellation after the waiter is removed from the queue', async () => {
  const { queue, owner } = setUp();
  owner.withdrawn.mockImplementation(() => queue.size);
  const result = track(queue.park(owner, 'wait', 0, { timeout: 0.5 }));
  await advance(1);
  expect(owner.withdrawn).toHaveReturnedWith(0);
  expect(result.error.message).toBe('wait on "x" timed out after 0.5 ms');
});

it('cancels a waiter by touching only its neighbours', () => {
  const { queue, owner } = setUp();
  const controllers = range(1000).map(() => new AbortController());
  for (const { signal } of controllers) track(queue.park(owner, 'wait', 0, { signal }));
  let reads = 0;
  for (let waiter = queue.first; waiter;) {
    const node = waiter;
    waiter = node.next;
    for (const link of ['next', 'previous']) {
      let value = node[link];
      Object.defineProperty(node, link, {
        get: () => (reads++, value),
        set(to) {
          value = to;
        },
      });
    }
  }
  for (const controller of controllers.reverse()) controller.abort();
  expect(queue.size).toBe(0);
  expect(reads).toBeLessThanOrEqual(2 * 1000);
});

it('keeps the listener until the last waiter of a signal is removed, and can add the listener again', async () => {
  const { queue, owner } = setUp();
  const controller = new AbortController();
  const { signal } = controller;
  for (const _ of range(2)) track(queue.park(owner, 'wait', 0, { signal }));
  queue.first!.grant();
  expect(listenersOn(signal)).toBe(1);
  queue.first!.grant();
  expect(listenersOn(signal)).toBe(0);
  const again = queue.park(owner, 'wait', 0, { signal });
  controller.abort('stop');
  await expect(again).rejects.toBe('stop');
});

it('calls a cancellation callback at once, and not after the watch is discarded', () => {
  const { owner } = setUp();
  const controller = new AbortController();
  const [kept, discarded] = [vi.fn(), vi.fn()];
  watchCancellation(owner, { signal: controller.signal }, kept);
  watchCancellation(owner, { signal: controller.signal, timeout: 5 }, discarded).discard();
  controller.abort('stop');
  expect([kept.mock.calls, discarded.mock.calls, vi.getTimerCount()]).toEqual([[['stop']], [], 0]);
});

it('shows each wait to every observer, until that observer is removed', () => {
  const { queue, owner } = setUp();
  const [first, second] = range(2).map(() => ({ parked: vi.fn(), settled: vi.fn() }));
  const [leaveFirst, leaveSecond] = [observe(first!), observe(second!)];
  track(queue.park(owner, 'wait', 0));
  const waiter = queue.first;
  leaveFirst();
  queue.grantAll();
  leaveSecond();
  expect([first!.parked.mock.calls, first!.settled.mock.calls]).toEqual([[[waiter]], []]);
  expect([second!.parked.mock.calls, second!.settled.mock.calls]).toEqual([[[waiter]], [[waiter]]]);
  expect(hooks.observers).toBeUndefined();
});

it('adds no listener to a signal that a loop passes to every wait, and still cancels at once on an abort', async () => {
  const { queue, owner } = setUp();
  const controller = new AbortController();
  const { signal } = controller;
  const added = vi.spyOn(EventTarget.prototype, 'addEventListener');
  for (const _ of range(1000)) {
    void queue.park(owner, 'wait', 0, { signal });
    queue.grantAll();
    expect(listenersOn(signal)).toBe(0);
  }
  expect(added.mock.calls.length).toBeLessThan(20);
  const follower = added.mock.contexts.at(-1) as AbortSignal;
  await flush();
  expect(listenersOn(follower)).toBe(0);

  void queue.park(owner, 'wait', 0, { signal });
  queue.grantAll();
  const result = track(queue.park(owner, 'wait', 0, { signal }));
  await flush();
  controller.abort('stop');
  expect(queue.size).toBe(0);
  await flush();
  expect([result.error, listenersOn(follower)]).toEqual(['stop', 0]);
});

it('listens directly to a signal for which AbortSignal.any throws', async () => {
  const { queue, owner } = setUp();
  vi.spyOn(AbortSignal, 'any').mockImplementation(throws(new Error('internal assertion')));
  const controller = new AbortController();
  const waits = range(40).map(
    () => (queue.grantAll(), track(queue.park(owner, 'wait', 0, { signal: controller.signal }))),
  );
  controller.abort('stop');
  await flush();
  expect([waits.at(-1)!.error, listenersOn(controller.signal)]).toEqual(['stop', 0]);
});
