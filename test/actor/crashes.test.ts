import { controlOf, supervise } from 'millrace';
import { describe, expect, it, vi } from 'vitest';
import { Puppet } from '../support/actors.js';
import {
  advance,
  flush,
  gate,
  throws,
  track,
  unhandledDuring,
  untilAborted,
  useFakeTime,
} from '../support/async.js';

useFakeTime();

const puppet = (context) => new Puppet(context);

describe('a method that throws', () => {
  it('is a crash even if the method had read its signal', async () => {
    const ref = supervise(puppet);
    await ref.run(({ call }) => (call.signal.throwIfAborted(), throws('why')())).catch(flush);
    expect(controlOf(ref).stats().restarts).toBe(1);
  });

  it('an AbortError after its caller timed out is a crash, if the method never read its signal', async () => {
    const ref = supervise(puppet);
    const work = gate();
    const impatient = controlOf(ref).with({ timeout: 5 });
    track(impatient.run(() => work.promise));
    await advance(5);
    work.fail(new DOMException('', 'AbortError'));
    await flush();
    expect(controlOf(ref).stats().restarts).toBe(1);
  });

  it("the reason of the actor's abort is not a crash", async () => {
    const ref = supervise(puppet);
    track(ref.run(untilAborted));
    await flush();
    await controlOf(ref).stop({ mode: 'abort' });
    expect(controlOf(ref).stats()).toMatchObject({ failed: 1, restarts: 0 });
  });
});

it('runs a concurrent call on the next object when the previous call crashed', async () => {
  let built = 0;
  const ref = supervise(
    () => ({
      crash: throws('why'),
      which: (
        (id) => () =>
          id
      )(++built),
    }),
    {
      concurrent: ['crash', 'which'],
    },
  );
  await flush();
  track(ref.crash());
  expect(await ref.which()).toBe(2);
});

it('stops during a backoff once the last concurrent caller has given up', async () => {
  const ref = supervise(puppet, { concurrent: ['other'], backoff: 1000 });
  await ref.run(throws('why')).catch(flush);
  const impatient = controlOf(ref).with({ timeout: 5 });
  track(impatient.other(() => {}));
  const stop = track(controlOf(ref).stop());
  await advance(5);
  expect([stop.status, vi.getTimerCount()]).toEqual(['resolved', 0]);
});

it('has an empty mailbox when a crash comes before an aborted iteration is closed', async () => {
  const crash = gate();
  const ref = supervise(
    () => ({
      crash: () => crash.promise,
      async *count() {
        for (;;) yield 1;
      },
    }),
    { stepwise: ['count'] },
  );
  const reader = new AbortController();
  const numbers = await controlOf(ref).with({ signal: reader.signal }).count();
  await numbers.next();
  track(ref.crash());
  await flush();
  reader.abort();
  crash.fail('why');
  await flush();
  expect(controlOf(ref).stats()).toMatchObject({ restarts: 1, queued: 0, waiting: 0 });
});

describe("a factory's failure", () => {
  it('goes to onRestart in place of onError', async () => {
    const [onError, onRestart] = [vi.fn(), vi.fn()];
    const factory = vi.fn(puppet).mockImplementationOnce(throws('down'));
    await supervise(factory, { onError, onRestart }).run(() => {});
    expect([onRestart.mock.calls, onError.mock.calls]).toEqual([[['down', 1]], []]);
  });

  it('goes to completion in place of onError when it exceeds maxRestarts', async () => {
    const onError = vi.fn();
    const ref = supervise(throws('down'), { onError, maxRestarts: 0 });
    await expect(controlOf(ref).completion).rejects.toBe('down');
    expect(onError).not.toHaveBeenCalled();
  });
});

describe('a listed name that is not a method', () => {
  const message = 'concurrent must name methods of "a", got "missing"';
  const misnamed = (options?) => supervise(puppet, { name: 'a', concurrent: ['missing'], ...options });

  it('goes to onError if no call waits, and stops the actor with no restart', async () => {
    const onError = vi.fn();
    const ref = misnamed({ onError });
    await expect(controlOf(ref).completion).rejects.toThrow(message);
    expect(onError.mock.calls).toEqual([[expect.objectContaining({ message })]]);
    await expect(ref.run(() => {})).rejects.toThrow('ask on "a" failed because it stopped after');
  });

  it('goes to a call that waits in place of onError', async () => {
    const onError = vi.fn();
    await expect(misnamed({ onError }).run(() => {})).rejects.toThrow(message);
    expect(onError).not.toHaveBeenCalled();
  });

  it('raises no unhandled rejection if completion is watched', async () => {
    expect(await unhandledDuring(() => void track(controlOf(misnamed()).completion))).toEqual([]);
  });
});
