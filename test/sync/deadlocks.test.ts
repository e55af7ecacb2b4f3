import { AsyncLazy, DeadlockError, Mutex, Semaphore } from 'millrace';
import { enableDiagnostics } from 'millrace/debug';
import { expect, it, vi } from 'vitest';
import { flush, gate, track } from '../support/async.js';

it.each([
  ['a deadlock', 'ahead of', expect.any(DeadlockError)],
  ['no deadlock', 'behind', 'locked'],
])('finds %s when a heavy caller is %s the wait that a holder depends on', async (_, place, expected) => {
  using _diagnostics = enableDiagnostics();
  const [semaphore, mutex, go] = [new Semaphore(2), new Mutex(), gate()];
  const spare = semaphore.tryAcquire()!;
  const holder = semaphore.run(() => go.promise.then(() => mutex.run(() => 'locked')));
  const outcome = holder.catch((error) => error);
  const heavy = () => semaphore.run(() => {}, { weight: 2 });
  const light = () => mutex.run(() => semaphore.run(() => {}));
  const others = place === 'behind' ? [light(), heavy()] : [heavy(), light()];
  go.open();
  await flush();
  spare.release();
  expect(await outcome).toEqual(expected);
  await Promise.all(others);
});

it('disposes the value of a factory whose own reset was refused as a deadlock', async () => {
  using _diagnostics = enableDiagnostics();
  const dispose = vi.fn();
  let refusal: unknown;
  const factory = vi.fn().mockReturnValue('fresh');
  const lazy = new AsyncLazy(factory);
  factory.mockImplementationOnce(async () => {
    refusal = await lazy.reset().catch((error) => error);
    return { [Symbol.dispose]: dispose };
  });
  const result = track(lazy.get());
  await flush();
  expect([refusal, dispose.mock.calls.length, result.value]).toEqual([expect.any(DeadlockError), 1, 'fresh']);
});
