// Timeouts on real timers. These tests really wait, but no result depends on how long the wait takes.
import { AsyncLocalStorage } from 'node:async_hooks';
import { AsyncEvent, Channel, Semaphore, sleep } from 'millrace';
import { expect, it, vi } from 'vitest';
import { flush, liveTimers, range } from '../support/async.js';

it('times each call out in order, never early, and in its own store', async () => {
  const [storage, semaphore] = [new AsyncLocalStorage<number>(), new Semaphore(9)];
  const seen: unknown[] = [];
  const call = (id: number) => {
    const start = performance.now();
    const task = ({ signal }) => {
      // By this clock, a Node timer may fire a millisecond early.
      signal.addEventListener('abort', () =>
        seen.push([id, storage.getStore(), performance.now() - start > 98]),
      );
      return sleep(Infinity, { signal });
    };
    return storage.run(id, () => semaphore.run(task, { timeout: 100 }).catch((error) => error.name));
  };
  const calls = [call(0), call(1), call(2)];
  await sleep(20);
  calls.push(call(3), call(4));
  expect(await Promise.all(calls)).toEqual(range(5).map(() => 'TimeoutError'));
  expect(seen).toEqual(range(5).map((id) => [id, id, true]));
});

it('keeps the process alive only while a call waits', async () => {
  const event = new AsyncEvent();
  const before = liveTimers();
  const wait = () => event.wait({ timeout: 60_000 });
  const first = range(1000).map(wait);
  event.set();
  const idle = liveTimers();
  event.reset();
  const second = wait();
  const waiting = liveTimers();
  event.set();
  expect([idle - before, waiting - before]).toEqual([0, 1]);
  await Promise.all([...first, second]);
});

it('times out a call that starts after the earlier calls have ended', async () => {
  const event = new AsyncEvent();
  const gone = range(3).map(() => event.wait({ timeout: 101 }));
  event.set();
  event.reset();
  await Promise.all([...gone, flush()]);
  await expect(event.wait({ timeout: 101 })).rejects.toThrow('timed out after 101 ms');
});

it('lets one caller handle its timeout before the next caller times out', async () => {
  const channel = new Channel<string>();
  const receive = () => channel.receive({ timeout: 102 });
  const calls = [receive(), receive().catch(() => channel.trySend('fallback')), receive()];
  expect((await Promise.allSettled(calls)).slice(1)).toMatchObject([{ value: true }, { value: 'fallback' }]);
});

it('times calls out though it was imported under fake timers', async () => {
  vi.resetModules();
  vi.useFakeTimers();
  const imported = await import('millrace').finally(() => vi.useRealTimers());
  const event = new imported.AsyncEvent();
  const calls = range(3).map(() => event.wait({ timeout: 100 }).catch((error) => error.name));
  expect(await Promise.all(calls)).toEqual(range(3).map(() => 'TimeoutError'));
});
