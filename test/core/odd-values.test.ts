// The places that inspect a value of the user's, and that the rows of test/rules/odd-values.test.ts do not reach.
import {
  abortable,
  Channel,
  CircuitBreaker,
  controlOf,
  follow,
  forget,
  outcome,
  pipeline,
  supervise,
} from 'millrace';
import { describe, expect, it } from 'vitest';
import { flush, throws } from '../support/async.js';
import { ODD_ERRORS, UNAWAITABLE, UNRULY_PROMISES } from '../support/odd-values.js';

/** The error is put in an array, because a promise cannot be resolved with every odd value. */
const errorOf = (promise: Promise<unknown>) =>
  promise.then(
    () => [],
    (error: unknown) => [error],
  );
const rejectsWith = async (promise: Promise<unknown>, error: unknown) =>
  (await errorOf(promise))[0] === error;
const rejects = async (promise: Promise<unknown>) => (await errorOf(promise)).length === 1;

describe.each(Object.entries(ODD_ERRORS))('%s', (_, make) => {
  it('opens a breaker, whose refusal has it as the cause', async () => {
    const error = make();
    const breaker = new CircuitBreaker({ threshold: 1, cooldown: 60_000 });
    expect(await rejectsWith(breaker.run(throws(error)), error)).toBe(true);
    const [refusal] = (await errorOf(breaker.run(() => {}))) as Error[];
    expect([refusal!.name, refusal!.cause === error]).toEqual(['CircuitOpenError', true]);
  });

  it('makes a supervisor give up', async () => {
    const error = make();
    const ref = supervise(() => ({ crash: throws(error) }), { maxRestarts: 0 });
    const [first, second] = [rejectsWith(ref.crash(), error), errorOf(ref.crash())];
    expect([await first, ((await second)[0] as Error).name]).toEqual([true, 'StoppedError']);
    expect(await rejectsWith(controlOf(ref).completion, error)).toBe(true);
  });

  it("reaches a channel's receiver, follow and outcome", async () => {
    const error = make();
    const channel = new Channel();
    const received = channel.receive();
    const followed = follow(() => received);
    const described = outcome(received);
    channel.close(error);
    expect(await rejectsWith(followed, error)).toBe(true);
    expect(Reflect.get(await described, 'error') === error).toBe(true);
  });

  it('is named as a bad argument', () => {
    expect(() => new Channel({ capacity: make() as never })).toThrow('capacity must be');
  });
});

describe.each(Object.entries(UNAWAITABLE))('%s', (_, make) => {
  it('fails abortable and forget', async () => {
    expect(await rejects(abortable(make() as never, undefined))).toBe(true);
    let reports = 0;
    forget(make() as never, () => reports++);
    await flush();
    expect(reports).toBe(1);
  });

  it('is refused as the item of a channel', async () => {
    expect(await rejects(new Channel({ capacity: 1 }).send(make()))).toBe(true);
  });

  it('fails a pipeline as an item, or as the result of a stage', async () => {
    expect(await rejects(pipeline([make()]).toArray())).toBe(true);
    expect(await rejects(pipeline([0]).map(make).toArray())).toBe(true);
    expect(
      await rejects(
        pipeline([0])
          .flatMap(make as never)
          .toArray(),
      ),
    ).toBe(true);
  });
});

it.each(Object.entries(UNRULY_PROMISES))('%s gives a pipeline one item', async (_, make) => {
  expect(await pipeline([make()]).toArray()).toEqual(['first']);
  expect(await pipeline([0]).map(make).toArray()).toEqual(['first']);
});
