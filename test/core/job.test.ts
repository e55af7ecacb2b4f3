import { AsyncLocalStorage } from 'node:async_hooks';
import { Mutex, TimeoutError } from 'millrace';
import { expect, it } from 'vitest';
import { gate } from '../support/async.js';

// A fake timer carries no async context, so this test uses a real timer. Only that timer can end the second
// task.
it("runTimeout aborts a task in its caller's async context, and not in the previous caller's", async () => {
  const storage = new AsyncLocalStorage();
  const mutex = new Mutex();
  const held = gate();
  const seen = gate<unknown>();
  void storage.run('first', () => mutex.run(() => held.promise));
  const second = storage.run('second', () =>
    mutex.run(
      ({ signal }) => {
        signal.addEventListener('abort', () => seen.open(storage.getStore()));
        return seen.promise;
      },
      { runTimeout: 0 },
    ),
  );
  held.open();
  await expect(second).rejects.toThrow(TimeoutError);
  storage.disable();
  expect(await seen.promise).toBe('second');
});
