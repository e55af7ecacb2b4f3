import { Debouncer, type DebouncerOptions, StoppedError, TimeoutError, type WaitOptions } from 'millrace';
import { describe, expect, it, vi } from 'vitest';
import { advance, flush, isReleased, itAtScale, manual, track, useFakeTime } from '../support/async.js';

useFakeTime();

function setUp(options?: DebouncerOptions) {
  const debouncer = new Debouncer(options);
  const { fn, calls, inputs } = manual<string>();
  const run = (name: string, limits?: WaitOptions, key = 'key') =>
    track(debouncer.run(key, (context) => fn(name, context), limits));
  return { debouncer, run, calls, started: inputs };
}

describe('the start of a task', () => {
  it.each([{ delay: 0 }, { delay: 100, maxDelay: 0 }])(
    'is allowed under a timeout of 0 with %o, unless the key has a running task',
    async (options) => {
      const { run, started } = setUp(options);
      run('first', { timeout: 0 });
      await flush();
      const second = run('second', { timeout: 0 });
      await flush();
      expect(started()).toEqual(['first']);
      expect(second.error).toBeInstanceOf(TimeoutError);
    },
  );

  it('is refused under a timeout of 0 if there is a delay, and the refused call replaces nothing', async () => {
    const { run, started } = setUp({ delay: 100 });
    run('first');
    const refused = run('second', { timeout: 0 });
    await advance(100);
    expect(started()).toEqual(['first']);
    expect(refused.error).toBeInstanceOf(TimeoutError);
  });

  it('is `delay` after the newest call of its own key', async () => {
    const { run, started } = setUp({ delay: 100 });
    run('old');
    run('other', undefined, 'other key');
    await advance(60);
    run('new');
    await advance(99);
    expect(started()).toEqual(['other']);
    await advance(1);
    expect(started()).toEqual(['other', 'new']);
  });

  it('needs no timer by default, and still merges the calls of the same tick', async () => {
    const { run, started } = setUp();
    run('old');
    run('new');
    await flush();
    expect(started()).toEqual(['new']);
  });

  it('is at most `maxDelay` after the oldest call that is still waiting', async () => {
    const { run, started } = setUp({ delay: 100, maxDelay: 150 });
    run('leaves', { timeout: 90 });
    await advance(20);
    run('oldest');
    await advance(80);
    run('newest');
    await advance(69);
    expect(started()).toEqual([]);
    await advance(1);
    expect(started()).toEqual(['newest']);
  });

  it('ignores the callers of an interrupted task when maxDelay is counted', async () => {
    const { run, calls, started } = setUp({ delay: 100, maxDelay: 150 });
    run('old');
    await advance(1000);
    run('new');
    calls[0]!.open();
    await advance(99);
    expect(started()).toEqual(['old']);
  });
});

describe('a newer call', () => {
  it('aborts and awaits the running task, and gives the new result to the earlier callers too', async () => {
    const { run, calls, started } = setUp();
    const old = run('old');
    await flush();
    const newer = run('new');
    await flush();
    expect([calls[0]!.signal.reason.name, started()]).toEqual(['AbortError', ['old']]);
    calls[0]!.open('stale');
    await flush();
    calls[1]!.open('fresh');
    await flush();
    expect([old.value, newer.value]).toEqual(['fresh', 'fresh']);
  });

  it('lets the running task answer its own callers, with `interrupt: false`', async () => {
    const { run, calls } = setUp({ interrupt: false });
    const old = run('old');
    await flush();
    const newer = run('new');
    calls[0]!.open('first');
    await flush();
    calls[1]!.fail('second');
    await flush();
    expect([calls[0]!.signal.aborted, old.value, newer.error]).toEqual([false, 'first', 'second']);
  });

  it('sends a failure of the aborted task to onError, unless the failure is the cancellation', async () => {
    const onError = vi.fn();
    const { run, calls } = setUp({ onError });
    run('first');
    await flush();
    run('second');
    calls[0]!.fail(calls[0]!.signal.reason);
    await flush();
    run('third');
    calls[1]!.fail('disk full');
    await flush();
    expect(onError.mock.calls).toEqual([['disk full']]);
  });

  it('may come from an abort listener of the task that is being replaced', async () => {
    const { run, calls, started } = setUp();
    run('first');
    await flush();
    calls[0]!.signal.addEventListener('abort', () => run('third'));
    run('second');
    calls[0]!.open();
    await flush();
    expect(started()).toEqual(['first', 'third']);
  });

  it('replaces nothing if it is rejected at once', async () => {
    const { run, calls } = setUp();
    run('running');
    await flush();
    const results = [run('late', { timeout: 0 }), run('aborted', { signal: AbortSignal.abort('why') })];
    await flush();
    expect(results.map(({ error }) => error)).toEqual([expect.any(TimeoutError), 'why']);
    expect(calls[0]!.signal.aborted).toBe(false);
  });
});

describe('a caller that gives up', () => {
  it('does not abort its task until the callers of the replaced tasks have given up too', async () => {
    const { run, calls, started } = setUp({ delay: 100 });
    const old = run('old', { timeout: 200 });
    run('new', { timeout: 10 });
    await advance(199);
    expect([started(), calls[0]!.signal.aborted]).toEqual([['new'], false]);
    await advance(1);
    expect(calls[0]!.signal.reason).toBe(old.error);
  });

  it('does not disturb a call that follows in the same tick', async () => {
    const { debouncer, run, started } = setUp();
    const controller = new AbortController();
    run('gone', { signal: controller.signal });
    controller.abort();
    run('next');
    await flush();
    expect([started(), debouncer.stats().running]).toEqual([['next'], 1]);
  });
});

describe('stop', () => {
  it('runs the waiting tasks at once, waits for them, and refuses later calls', async () => {
    const { debouncer, run, calls } = setUp({ delay: Infinity });
    const result = run('waiting');
    const ends = [track(debouncer[Symbol.asyncDispose]()), track(debouncer.completion)];
    const late = run('late');
    await flush();
    expect(debouncer.stats()).toEqual({ state: 'draining', running: 1, queued: 0, waiting: 1 });
    expect(ends.map(({ status }) => status)).toEqual(['pending', 'pending']);
    calls[0]!.open('saved');
    await flush();
    expect(ends.map(({ status }) => status)).toEqual(['resolved', 'resolved']);
    expect([result.value, late.error]).toEqual(['saved', expect.any(StoppedError)]);
  });

  it('aborts after the grace period, and the running task still answers its callers', async () => {
    const { debouncer, run, calls } = setUp({ interrupt: false });
    const running = run('running');
    await flush();
    const waiting = run('waiting');
    track(debouncer.stop({ gracePeriod: 10 }));
    await advance(10);
    expect([waiting.error, calls[0]!.signal.reason]).toEqual([
      expect.any(StoppedError),
      expect.any(StoppedError),
    ]);
    calls[0]!.open('partial');
    await flush();
    expect([running.value, debouncer.stats().state]).toEqual(['partial', 'stopped']);
  });
});

itAtScale('keeps no idle key', async () => {
  const debouncer = new Debouncer();
  expect(await isReleased((key) => debouncer.run(key, () => {}))).toBe(true);
  await debouncer.stop();
});
