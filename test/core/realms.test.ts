// Promises and objects of another realm, or of another copy of millrace.
import * as ours from 'millrace';
import { beforeAll, expect, it, vi } from 'vitest';
import { flush, foreignPromise, throws } from '../support/async.js';

let theirs: typeof ours;
beforeAll(async () => {
  vi.resetModules();
  theirs = await import('millrace');
  expect(theirs.Channel).not.toBe(ours.Channel);
});

it('gives onError the rejection of a foreign promise from onDrop, and refuses a foreign promise as an item', async () => {
  const onError = vi.fn();
  const onDrop = () => foreignPromise(Promise.reject('why'));
  const channel = new ours.Channel({ overflow: 'drop-newest', onDrop, onError });
  await channel.send(1);
  await flush();
  expect(onError.mock.calls).toEqual([['why']]);
  await expect(channel.send(foreignPromise(Promise.resolve()))).rejects.toThrow('item must not be a promise');
});

it('refuses a subclass of Promise as an item, whatever its tag', async () => {
  class Cancelable extends Promise<void> {
    override readonly [Symbol.toStringTag] = 'Cancelable';
  }
  const channel = new ours.Channel({ capacity: 1 });
  await expect(channel.send(Cancelable.resolve())).rejects.toThrow('item must not be a promise');
});

it("fails a scope when another copy's supervisor gives up", async () => {
  const result = ours.scope(async (s) => {
    const ref = s.own(theirs.supervise(() => ({ crash: throws('why') }), { maxRestarts: 0 }));
    await ours.outcome(ref.crash());
    await ours.sleep(Infinity, { signal: s.signal });
  });
  await expect(result).rejects.toBe('why');
});

it("reads another copy's errors and refs", async () => {
  const closed = new theirs.Channel();
  closed.close();
  const outcomes = [closed.receive(), new theirs.Channel().receive({ timeout: 0 })].map((work) =>
    ours.outcome(work),
  );
  expect((await Promise.all(outcomes)).map(({ status }) => status)).toEqual(['refused', 'timeout']);
  expect(ours.controlOf(theirs.actor({})).stats().state).toBe('running');
});

it("gives onDrop the items that another copy's source still held", async () => {
  const onDrop = vi.fn();
  const source = theirs.fromCallback<number>((push) => [1, 2, 3].forEach((item) => push(item)));
  expect(await ours.pipeline(source, { onDrop }).take(1).toArray()).toEqual([1]);
  expect(onDrop.mock.calls.map(([item]) => item)).toEqual([2, 3]);
});

it.each([
  ['rateLimiter', () => new theirs.RateLimiter({ limit: 1, interval: 1 })],
  ['breaker', () => new theirs.CircuitBreaker()],
])('explains the error when a %s comes from another copy', (name, make) =>
  expect(ours.retry(() => {}, { [name]: make() })).rejects.toThrow('from another copy of millrace'),
);
