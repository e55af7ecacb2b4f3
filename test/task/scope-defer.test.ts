// A deferred function is cleaned up just as an owned resource is.
import { scope, sleep, StoppedError } from 'millrace';
import { expect, it, vi } from 'vitest';
import { throws } from '../support/async.js';

it('runs after the tasks, in reverse order among the owned resources, and is awaited', async () => {
  const log: string[] = [];
  await scope(({ defer, own, spawn }) => {
    defer(() => log.push('first'));
    own({ [Symbol.dispose]: () => log.push('second') });
    defer(() => sleep(1).then(() => log.push('third')));
    void spawn(() => sleep(5).then(() => log.push('task')));
  });
  expect(log).toEqual(['task', 'third', 'second', 'first']);
});

it('fails the scope when a deferred function throws, and still runs the other deferred functions', async () => {
  const earlier = vi.fn();
  const result = scope((s) => {
    s.defer(earlier);
    s.defer(throws('why'));
  });
  await expect(result).rejects.toBe('why');
  expect([earlier.mock.calls, earlier.mock.contexts]).toEqual([[[]], [undefined]]);
});

it('refuses a cleanup that is not a function, and a call after the scope has ended', async () => {
  await expect(scope((s) => s.defer({} as never))).rejects.toThrow(/^cleanup must be a function/);
  const { defer } = await scope((s) => s);
  expect(() => defer(vi.fn())).toThrow(StoppedError);
});
