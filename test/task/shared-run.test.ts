// The constructor's `runTimeout`, which a SingleFlight and a Batcher have in common.
import { AsyncLocalStorage } from 'node:async_hooks';
import { Batcher, SingleFlight, type SingleFlightOptions, TimeoutError } from 'millrace';
import { describe, expect, it, vi } from 'vitest';
import { advance, flush, manual, track, useFakeTime } from '../support/async.js';

useFakeTime();

/** Each has one key and one slot. Its function runs until the test ends it, and ignores its signal. */
const KINDS = {
  SingleFlight(options?: SingleFlightOptions) {
    const { fn, calls: runs } = manual();
    const flights = new SingleFlight(options);
    const call = (more?) => track(flights.run('key', (context) => fn('key', context), more));
    return { runs, call, running: () => flights.stats().running };
  },
  Batcher(options?: SingleFlightOptions) {
    const { fn, calls: runs } = manual();
    const batcher = new Batcher(async (inputs, context) => [await fn(inputs, context)], {
      size: 1,
      key: (input) => input,
      ...options,
    });
    const call = (more?) => track(batcher.call('key', more));
    return { runs, call, running: () => batcher.stats().running };
  },
};

describe.each(Object.entries(KINDS))('the runTimeout of a %s', (_, make) => {
  it('aborts a run and rejects all its callers, however late they joined', async () => {
    const { runs, call } = make({ runTimeout: 100 });
    const results = [call()];
    await advance(99);
    results.push(call({ timeout: 1000 }));
    expect(runs[0]!.signal.aborted).toBe(false);
    await advance(1);
    const { reason } = runs[0]!.signal;
    expect(reason).toBeInstanceOf(TimeoutError);
    expect(reason.message).toContain('timed out after 100 ms of running');
    expect([results.map(({ error }) => error), vi.getTimerCount()]).toEqual([[reason, reason], 0]);
  });

  it('makes later callers wait until the function returns, and gives them a new run with the full time', async () => {
    const { runs, call, running } = make({ runTimeout: 100 });
    call();
    await advance(100);
    const later = [call(), call()];
    await advance(500);
    expect([runs.length, running()]).toEqual([1, 1]);
    runs[0]!.open('stale');
    await flush();
    await advance(99);
    runs[1]!.open('fresh');
    await flush();
    expect([later.map(({ value }) => value), vi.getTimerCount()]).toEqual([['fresh', 'fresh'], 0]);
  });

  it('does not reject the callers that wait behind a run whose own callers have given up', async () => {
    const { call } = make({ runTimeout: 100 });
    call({ timeout: 10 });
    await advance(10);
    const later = call();
    expect(vi.getTimerCount()).toBe(0);
    await advance(100);
    expect(later.status).toBe('pending');
  });

  it("gives a new run to a call from the function's abort listener", async () => {
    const { runs, call } = make({ runTimeout: 100 });
    call();
    const again = vi.fn(() => call());
    runs[0]!.signal.addEventListener('abort', again);
    await advance(100);
    runs[0]!.open('stale');
    await flush();
    runs[1]!.open('fresh');
    await flush();
    expect(again.mock.results[0]!.value.value).toBe('fresh');
  });

  it('reports a later failure to onError, unless the function only rethrows the timeout', async () => {
    const onError = vi.fn();
    const { runs, call } = make({ runTimeout: 100, onError });
    call();
    await advance(100);
    runs[0]!.fail(runs[0]!.signal.reason);
    await flush();
    call();
    await advance(100);
    runs[1]!.fail('broken');
    await flush();
    expect(onError.mock.calls).toEqual([['broken']]);
  });

  it("aborts in the creator's async context", async () => {
    vi.useRealTimers();
    const storage = new AsyncLocalStorage<string>();
    const { runs, call } = storage.run('creator', () => make({ runTimeout: 1 }));
    storage.run('caller', call);
    const store = await new Promise((resolve) =>
      runs[0]!.signal.addEventListener('abort', () => resolve(storage.getStore())),
    );
    expect(store).toBe('creator');
  });

  it('is not an option of a single call', async () => {
    const { runs, call } = make();
    const result = call({ runTimeout: 10 });
    await advance(100);
    expect([result.status, runs[0]!.signal.aborted]).toEqual(['pending', false]);
  });

  it.each([-1, NaN, '5', null])('may not be %o', (runTimeout) => {
    expect(() => make({ runTimeout } as never)).toThrow(/^runTimeout must be /);
  });
});
