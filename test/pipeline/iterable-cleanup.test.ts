import { PassThrough } from 'node:stream';
import { Channel, fromCallback, pipeline } from 'millrace';
import { describe, expect, it, vi } from 'vitest';
import { flush, gate, manual, throws, track, useFakeTime } from '../support/async.js';

useFakeTime();

const abortError = Object.assign(new Error('cancelled'), { name: 'AbortError' });
const closingWith = (close: () => unknown) =>
  ({ [Symbol.iterator]: () => ({ next: () => ({ value: 0 }), return: close }) }) as Iterable<number>;

describe('an iterable that retryOnResult discards', () => {
  function discarding(first: unknown) {
    const errors: unknown[] = [];
    const results = [first, ['kept']] as Iterable<unknown>[];
    const retry = { attempts: 2, backoff: 0, retryOnResult: (result: unknown) => result === first };
    const run = pipeline([0], { onError: (error) => errors.push(error) })
      .flatMap(() => results.shift()!, { name: 'open', retry })
      .toArray();
    return { run: track(run), errors };
  }
  const settle = async () => {
    await vi.runAllTimersAsync();
    await flush();
  };

  it.each([
    ['open', []],
    ['fail', ['bad']],
  ] as const)(
    'delays the end of the run until it has closed, and cannot fail the run (%s)',
    async (outcome, reported) => {
      const closed = gate<unknown>();
      const cancel = vi.fn(() => closed.promise as Promise<void>);
      const { run, errors } = discarding(new ReadableStream({ cancel }));
      await settle();
      expect(cancel.mock.calls).toMatchObject([[{ message: 'the stage "open" discarded a result' }]]);
      expect(run.status).toBe('pending');
      closed[outcome]('bad');
      await flush();
      expect([run.value, errors]).toEqual([['kept'], reported]);
    },
  );

  it('stays open if it is a Channel', async () => {
    const channel = new Channel();
    const { run } = discarding(channel);
    await settle();
    expect([run.value, channel.closed]).toEqual([['kept'], false]);
  });

  it('is never subscribed to', async () => {
    const subscribe = vi.fn();
    const { run } = discarding(fromCallback(subscribe));
    await settle();
    expect([run.value, subscribe.mock.calls]).toEqual([['kept'], []]);
  });
});

describe('a cleanup that throws', () => {
  it("does not fail the run if a call's iterable throws an AbortError", async () => {
    const items = pipeline([0]).flatMap(() => closingWith(throws(abortError)));
    expect(await items.take(1).toArray()).toEqual([0]);
  });

  it("fails the run if a call's iterable throws any other error", async () => {
    const items = pipeline([0]).flatMap(() => closingWith(throws('bad')));
    await expect(items.take(1).toArray()).rejects.toBe('bad');
  });

  it('fails the run if the source throws, even an AbortError', async () => {
    const items = pipeline(closingWith(throws(abortError)));
    await expect(items.take(1).toArray()).rejects.toBe(abortError);
  });

  it('lets the later stages finish the items that take gave them', async () => {
    const { fn, calls } = manual();
    const run = track(
      pipeline(closingWith(throws('bad')))
        .take(1)
        .forEach(fn),
    );
    await flush();
    expect([run.status, calls[0]!.signal.aborted]).toEqual(['pending', false]);
    calls[0]!.open();
    await flush();
    expect(run.error).toBe('bad');
  });
});

describe("a call's iterable that is being read when the run is aborted", () => {
  async function reportedBy(iterable: AsyncIterable<unknown>, afterAbort = () => {}) {
    const controller = new AbortController();
    const errors: unknown[] = [];
    const run = pipeline([0], { signal: controller.signal, onError: (error) => errors.push(error) })
      .flatMap(() => iterable)
      .toArray();
    await flush();
    controller.abort('stop');
    afterAbort();
    await expect(run).rejects.toBe('stop');
    return errors;
  }

  it.each([
    ['an error of its own', 'bad', ['bad']],
    ['the abort', 'stop', []],
  ])(
    'is reported only for an error other than the abort, when a generator throws %s',
    async (_, error, reported) => {
      const item = gate();
      async function* generate() {
        yield await item.promise;
      }
      expect(await reportedBy(generate(), () => item.fail(error))).toEqual(reported);
    },
  );

  it('is not reported for the error of a stream that the run destroyed', async () => {
    expect(await reportedBy(new PassThrough())).toEqual([]);
  });
});
