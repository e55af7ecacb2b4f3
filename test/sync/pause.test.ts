import { ActiveObject, Channel, MillraceError, PauseTokenSource, type PauseWorker, pipeline } from 'millrace';
import { describe, expect, it, vi } from 'vitest';
import {
  advance,
  flush,
  gate,
  manual,
  microtasks,
  range,
  spendSlice,
  track,
  useFakeTime,
} from '../support/async.js';
import { counter } from '../support/sources.js';

useFakeTime();

function startWorker(source: PauseTokenSource) {
  const work = gate();
  let worker!: PauseWorker;
  const result = track(source.token.run((given) => ((worker = given), work.promise)));
  return { ...work, worker, result };
}

const flags = (source: PauseTokenSource) => {
  expect([source.token.isPauseRequested, source.token.isPaused]).toEqual([
    source.isPauseRequested,
    source.isPaused,
  ]);
  return [source.isPauseRequested, source.isPaused];
};

describe('PauseTokenSource', () => {
  it('confirms a pause once every run has paused, ended or failed', async () => {
    const source = new PauseTokenSource();
    const [parks, ends, fails] = [startWorker(source), startWorker(source), startWorker(source)];
    expect(flags(source)).toEqual([false, false]);
    const pause = track(source.pause());
    const parked = track(parks.worker.pauseIfRequested());
    ends.open();
    await flush();
    expect([pause.status, flags(source), source.stats()]).toEqual([
      'pending',
      [true, false],
      { running: 1, waiting: 2 },
    ]);
    fails.fail('why');
    await flush();
    expect([pause.status, parked.status, flags(source)]).toEqual(['resolved', 'pending', [true, true]]);
    source.resume();
    expect([flags(source), source.stats()]).toEqual([[false, false], { running: 1, waiting: 0 }]);
  });

  it('does not nest, and starts no run between a resume and the next pause', async () => {
    const source = new PauseTokenSource();
    await Promise.all([source.pause(), source.pause()]);
    const task = vi.fn();
    const result = source.token.run(task);
    source.resume();
    await source.pause();
    await flush();
    expect(task).not.toHaveBeenCalled();
    source.resume();
    await Promise.all([result, source.token.run(() => expect(task).toHaveBeenCalledOnce())]);
  });

  it('keeps the waiting runs in order when it is paused again before they start', async () => {
    const source = new PauseTokenSource();
    const started: number[] = [];
    await source.pause();
    const runs = range(3).map((index) => source.token.run(() => void started.push(index)));
    source.resume();
    await source.pause();
    source.resume();
    await Promise.all(runs);
    expect(started).toEqual([0, 1, 2]);
  });

  it('withdraws a request only when no caller still wants it', async () => {
    const source = new PauseTokenSource({ name: 'typing' });
    const [parks] = [startWorker(source), startWorker(source)];
    const pauses = [track(source.pause({ timeout: 5 })), track(source.pause({ timeout: 10 }))];
    const parked = track(parks.worker.pauseIfRequested());
    await advance(5);
    expect(pauses[0]!.error.message).toBe(
      'pause on "typing" timed out after 5 ms (1 call running, 1 parked)',
    );
    expect([flags(source), parked.status]).toEqual([[true, false], 'pending']);
    await advance(5);
    expect([flags(source), parked.status]).toEqual([[false, false], 'resolved']);
    track(source.pause({ timeout: 0 }));
    expect(flags(source)).toEqual([false, false]);
  });

  it('rejects the waits that share the signal of an aborted pause', async () => {
    const source = new PauseTokenSource();
    const [{ worker }] = [startWorker(source), startWorker(source)];
    const controller = new AbortController();
    const { signal } = controller;
    const waits = [
      source.pause({ signal }),
      worker.pauseIfRequested({ signal }),
      source.token.waitWhilePaused({ signal }),
    ].map(track);
    controller.abort('stop');
    await flush();
    expect([waits.map((wait) => wait.error), source.stats()]).toEqual([
      ['stop', 'stop', 'stop'],
      { running: 2, waiting: 0 },
    ]);
  });

  it('rejects a pause that is resumed before it is confirmed', async () => {
    const source = new PauseTokenSource();
    startWorker(source);
    const pause = source.pause().catch((error) => error);
    source.resume();
    expect(await pause).toBeInstanceOf(MillraceError);
    expect(await pause).toMatchObject({
      code: 'ERR_PAUSE_RESUMED',
      message: 'pause on PauseToken was resumed before it was confirmed',
    });
  });

  it.each(['idle', 'busy'])(
    'keeps a pause that was confirmed while %s, when a later pause times out',
    async (state) => {
      const source = new PauseTokenSource();
      const { worker } = startWorker(source);
      const controller = new AbortController();
      const first = source.pause();
      track(worker.pauseIfRequested({ signal: controller.signal }));
      await first;
      if (state === 'idle') await source.pause();
      controller.abort();
      expect(flags(source)).toEqual([true, false]);
      track(source.pause({ timeout: 5 }));
      await advance(5);
      expect(flags(source)).toEqual([true, false]);
    },
  );

  it('still counts a worker whose pauseIfRequested returned without pausing', async () => {
    const source = new PauseTokenSource({ name: 'p' });
    const { worker } = startWorker(source);
    await worker.pauseIfRequested();
    track(source.pause());
    await expect(worker.pauseIfRequested({ timeout: 0 })).rejects.toThrow(
      'pauseIfRequested on "p" timed out',
    );
    await expect(source.token.run(() => {}, { timeout: 0 })).rejects.toThrow(
      'run on "p" timed out after 0 ms (1 call running',
    );
    expect(source.stats().running).toBe(1);
  });

  it('counts a worker once, however often and however late it pauses', async () => {
    const source = new PauseTokenSource();
    const { worker, open } = startWorker(source);
    const pause = source.pause();
    for (const _ of range(2)) track(worker.pauseIfRequested());
    await pause;
    source.resume();
    expect(source.stats().running).toBe(1);
    track(source.pause());
    track(worker.pauseIfRequested());
    open();
    await flush();
    track(worker.pauseIfRequested());
    expect(source.stats().running).toBe(0);
    source.resume();
    await source.pause();
    track(worker.pauseIfRequested());
    expect(source.stats().running).toBe(0);
  });

  it('finishes runs that nest too deeply to start in one stack', async () => {
    const source = new PauseTokenSource();
    const nest = (left: number): Promise<unknown> =>
      source.token.run(() => (left > 0 ? nest(left - 1) : 'end'));
    const result = track(nest(100));
    await flush();
    expect([result.value, source.stats()]).toEqual(['end', { running: 0, waiting: 0 }]);
  });

  it('starts the waiting runs together, and yields to the event loop once a run uses up the time slice', async () => {
    const source = new PauseTokenSource();
    await source.pause();
    const started: number[] = [];
    const runs = range(4).map((index) =>
      source.token.run(() => {
        started.push(index);
        if (index === 1) spendSlice();
      }),
    );
    source.resume();
    await microtasks(20);
    expect(started).toEqual([0, 1]);
    await Promise.all(runs);
    expect(started).toEqual(range(4));
  });

  it('says so when a token comes from another copy of millrace', async () => {
    vi.resetModules();
    const { token } = new (await import('millrace')).PauseTokenSource();
    expect(() => pipeline([], { pause: token })).toThrow(
      'pause is a PauseToken from another copy of millrace',
    );
  });

  it('refuses bad arguments', async () => {
    const source = new PauseTokenSource();
    await expect(source.token.run(1 as never)).rejects.toThrow('task must be a function, got 1');
    expect(() => pipeline([], { pause: source as never })).toThrow(
      'pause must be the token of a PauseTokenSource, got an object',
    );
  });
});

describe('an actor under a token', () => {
  it('confirms a pause after the running call, and starts no other call until the resume', async () => {
    const source = new PauseTokenSource();
    const { fn, calls } = manual();
    const object = new ActiveObject(fn, { pause: source.token });
    for (const id of range(2)) object.tryTell(id);
    await flush();
    const pause = track(source.pause());
    await flush();
    expect(pause.status).toBe('pending');
    calls[0]!.open();
    await flush();
    expect([pause.status, calls.length]).toEqual(['resolved', 1]);
    await expect(object.ask(9, { timeout: 0 })).rejects.toThrow('(paused, mailbox 1/1024 full, 0 waiting)');
    source.resume();
    await flush();
    expect(calls).toHaveLength(2);
  });

  it.each([0, 1])('drains even while paused, at capacity %i', async (capacity) => {
    const source = new PauseTokenSource();
    const object = new ActiveObject((n: number) => n, { pause: source.token, capacity });
    await source.pause();
    const results = range(2).map((n) => object.ask(n));
    await flush();
    await object.stop();
    expect([await Promise.all(results), source.stats()]).toEqual([[0, 1], { running: 0, waiting: 0 }]);
  });

  it('accepts a blocked tell after the resume, and leaves no waiter when its calls give up', async () => {
    const source = new PauseTokenSource();
    const object = new ActiveObject(() => {}, { pause: source.token, capacity: 0 });
    await source.pause();
    track(object.ask(0, { timeout: 5 }));
    await advance(5);
    expect([source.stats().waiting, object.tryTell(0)]).toEqual([0, false]);
    const told = object.tell(0);
    await flush();
    source.resume();
    await told;
  });
});

describe('a pipeline under a token', () => {
  it('confirms a pause with full stages and a silent source, and then neither reads nor calls', async () => {
    const source = new PauseTokenSource();
    const items = new Channel<number>({ capacity: 99 });
    const { fn, calls } = manual();
    const first = vi.fn(async (n) => n);
    const result = pipeline(items, { pause: source.token }).map(first).forEach(fn);
    await source.pause();
    source.resume();
    for (const item of range(10)) items.trySend(item);
    await flush();
    const pause = source.pause();
    calls[0]!.open();
    await pause;
    const before = [items.size, first.mock.calls.length, calls.length];
    await flush();
    expect([items.size, first.mock.calls.length, calls.length]).toEqual(before);
    source.resume();
    items.close();
    for (const index of range(9, 1)) {
      await flush();
      calls[index]!.open();
    }
    await result;
  });

  it('starts no call for an item that was pulled as the pause began', async () => {
    const source = new PauseTokenSource();
    const next = vi.fn();
    const result = pipeline([1], { pause: source.token })
      .map(() => void source.pause())
      .forEach(next);
    await flush();
    expect([source.isPaused, next.mock.calls.length]).toEqual([true, 0]);
    source.resume();
    await result;
    expect(next).toHaveBeenCalledOnce();
  });

  it('can be aborted while paused, and leaves no waiter', async () => {
    const source = new PauseTokenSource();
    await source.pause();
    const items = counter();
    const result = track(pipeline(items, { pause: source.token, timeout: 5 }).toArray());
    await advance(5);
    expect(result.error.message).toBe('pipeline timed out after 5 ms (paused)');
    expect([items.pulled, source.stats().waiting]).toEqual([0, 0]);
  });
});
