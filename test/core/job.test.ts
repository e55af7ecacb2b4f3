import { AsyncLocalStorage } from 'node:async_hooks';
import { Mutex, TimeoutError } from 'millrace';
import { expect, it } from 'vitest';
import { gate } from '../support/async.js';

// A fake timer carries no context, so this one is real. Only it can end the second task.
it("runTimeout aborts a task in its caller's context, not in that of the one before", async () => {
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
