import { PauseTokenSource, pipeline } from 'millrace';
import { describe, expect, it, vi } from 'vitest';
import { advance, flush, gate, manual, throws, track, useFakeTime } from '../support/async.js';

useFakeTime();

const POLICIES = [{}, { timeout: 99 }, { retry: { attempts: 1 } }];

describe('a pause', () => {
  it.each(POLICIES)('is confirmed once the running call has returned (%o)', async (options) => {
    const source = new PauseTokenSource();
    const call = gate();
    track(pipeline([0], { pause: source.token }).forEach(() => call.promise, options));
    await flush();
    const paused = track(source.pause());
    await flush();
    expect([paused.status, source.stats().running]).toEqual(['pending', 1]);
    call.open();
    await flush();
    expect(paused.status).toBe('resolved');
  });

  it('does not count a run as waiting when the run has no more calls to start', async () => {
    const source = new PauseTokenSource();
    const { fn, calls } = manual();
    track(pipeline([0, 1], { pause: source.token }).forEach(fn, { concurrency: 3 }));
    await flush();
    track(source.pause());
    calls[0]!.open();
    await flush();
    // The only waiter is the call to `pause`, which is not yet confirmed.
    expect(source.stats()).toEqual({ running: 1, waiting: 1 });
  });

  it('is confirmed during a backoff', async () => {
    const source = new PauseTokenSource();
    track(pipeline([0], { pause: source.token }).forEach(throws('failed'), { retry: { backoff: 99 } }));
    await flush();
    const paused = track(source.pause());
    await flush();
    expect(paused.status).toBe('resolved');
  });

  it.each(POLICIES)("waits for a generator's running step (%o)", async (options) => {
    const source = new PauseTokenSource();
    const step = gate();
    async function* slow() {
      yield await step.promise;
    }
    track(pipeline([0], { pause: source.token }).flatMap(slow, options).forEach(manual().fn));
    await flush();
    const paused = track(source.pause());
    await flush();
    expect([paused.status, source.stats().running]).toEqual(['pending', 1]);
    step.open();
    await flush();
    expect(paused.status).toBe('resolved');
  });

  it.each(POLICIES)('does not start a generator that is returned during the pause (%o)', async (options) => {
    const source = new PauseTokenSource();
    const { fn, calls } = manual();
    let started = false;
    function* rows() {
      yield (started = true);
    }
    const run = track(pipeline([0], { pause: source.token }).flatMap(fn, options).toArray());
    await flush();
    const paused = track(source.pause());
    calls[0]!.open(rows());
    await flush();
    expect([paused.status, started]).toEqual(['resolved', false]);
    source.resume();
    await flush();
    expect(run.value).toEqual([true]);
  });
});

describe('onError', () => {
  async function failing(options: object) {
    const source = new PauseTokenSource();
    const controller = new AbortController();
    const { fn, calls } = manual();
    const handling = gate();
    const onError = vi.fn(() => handling.promise);
    const items = pipeline([0], { pause: source.token, signal: controller.signal });
    const run = track(items.forEach(fn, { ...options, onError }));
    await flush();
    const fail = () => (calls[0]!.fail('failed'), flush());
    return { source, controller, handling, onError, run, fail };
  }

  it.each(POLICIES)('delays a pause until onError has returned (%o)', async (options) => {
    const { source, handling, onError, fail } = await failing(options);
    await fail();
    const paused = track(source.pause());
    await flush();
    expect([onError.mock.calls, paused.status]).toEqual([[['failed', 0]], 'pending']);
    handling.open();
    await flush();
    expect(paused.status).toBe('resolved');
  });

  it.each([
    ['runs before a pause is confirmed, if the stage has no timeout', {}, 1],
    ['waits until a pause ends, if the stage has a timeout', { timeout: 99 }, 0],
  ])('%s', async (_, options, expected) => {
    const { source, handling, onError, run, fail } = await failing(options);
    handling.open();
    const paused = track(source.pause());
    await fail();
    expect([paused.status, onError.mock.calls.length]).toEqual(['resolved', expected]);
    source.resume();
    await flush();
    expect([run.status, onError.mock.calls.length]).toEqual(['resolved', 1]);
  });

  it.each([
    ['before', 0],
    ['after', 1],
  ])('does not keep a paused run from ending, if the call fails %s the abort', async (when, expected) => {
    const { source, controller, handling, onError, run, fail } = await failing({ timeout: 99 });
    handling.open();
    track(source.pause());
    if (when === 'before') await fail();
    controller.abort('stop');
    await fail();
    await advance(0);
    expect([run.error, onError.mock.calls.length]).toEqual(['stop', expected]);
  });
});
