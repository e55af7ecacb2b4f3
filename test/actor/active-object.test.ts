import { AsyncLocalStorage } from 'node:async_hooks';
import { ActiveObject, sleep, StoppedError } from 'millrace';
import { describe, expect, it, vi } from 'vitest';
import {
  advance,
  flush,
  gate,
  isReleased,
  manual,
  range,
  throws,
  track,
  unhandledDuring,
  useFakeTime,
} from '../support/async.js';

useFakeTime();

async function busy(options = {}) {
  const handler = manual();
  const object = new ActiveObject<unknown, unknown>(handler.fn, { name: 'a', ...options });
  const first = track(object.ask('first'));
  await flush();
  return { object, first, ...handler };
}

describe('calls', () => {
  it("handles one message at a time, in order, outside the caller's stack", async () => {
    const log: string[] = [];
    const object = new ActiveObject(
      async (id: number) => {
        log.push(`start ${id}`);
        await flush();
        log.push(`end ${id}`);
        return id * 2;
      },
      { capacity: 1 },
    );
    const results = [object.ask(0), object.tell(1), object.ask(2)];
    expect(log).toEqual([]);
    expect(await Promise.all(results)).toEqual([0, undefined, 4]);
    expect(log).toEqual(range(3).flatMap((id) => [`start ${id}`, `end ${id}`]));
  });

  it('holds 1024 calls by default', () => {
    const object = new ActiveObject(() => {});
    expect(range(1100).filter((index) => object.tryTell(index))).toHaveLength(1024);
  });

  it('removes an aborted call from the mailbox, and never runs that call', async () => {
    const { object, calls, inputs } = await busy({ capacity: 2 });
    const controller = new AbortController();
    object.tryTell('kept');
    track(object.ask('aborted', { signal: controller.signal }));
    const told = track(object.tell('blocked'));
    expect(object.stats()).toEqual({
      state: 'running',
      running: 1,
      queued: 2,
      capacity: 2,
      waiting: 2,
      handled: 0,
      failed: 0,
      dropped: 0,
      refused: 0,
      restarts: 0,
    });
    controller.abort();
    await flush();
    expect([told.status, object.stats().waiting]).toEqual(['resolved', 0]);
    for (const index of range(3)) {
      calls[index]!.open();
      await flush();
    }
    expect(inputs()).toEqual(['first', 'kept', 'blocked']);
    expect(object.stats()).toMatchObject({ running: 0, queued: 0, waiting: 0, handled: 3 });
  });

  it('does not accept a blocked tell when its signal also aborts the ask ahead', async () => {
    const { object } = await busy({ capacity: 1 });
    const controller = new AbortController();
    const { signal } = controller;
    const results = [object.ask(1, { signal }), object.tell(2, { signal }), object.tell(3)].map(track);
    controller.abort();
    await flush();
    expect(results.map((result) => result.status)).toEqual(['rejected', 'rejected', 'resolved']);
  });

  it('never runs a call that is aborted in the tick that made it', async () => {
    const handler = vi.fn();
    const controller = new AbortController();
    track(new ActiveObject(handler).ask(0, { signal: controller.signal }));
    controller.abort();
    await flush();
    expect(handler).not.toHaveBeenCalled();
  });

  it('runs an accepted tell even if its signal aborts afterwards', async () => {
    const { object, calls } = await busy({ capacity: 1 });
    const controller = new AbortController();
    object.tryTell(1);
    track(object.tell(2, { signal: controller.signal }));
    calls[0]!.open();
    await flush();
    controller.abort();
    calls[1]!.open();
    await flush();
    expect([calls[2]!.input, calls[2]!.signal.aborted]).toEqual([2, false]);
  });

  it("describes its state in a timeout's message", async () => {
    const { object } = await busy({ capacity: 4 });
    const idle = new ActiveObject(() => {});
    idle.tryTell(0);
    const results = [object.ask(1, { timeout: 5 }), idle.ask(1, { timeout: 0 })].map(track);
    await advance(5);
    expect(results.map((result) => result.error.message)).toEqual([
      'ask on "a" timed out after 5 ms (busy, mailbox 1/4 full, 1 waiting)',
      'ask on ActiveObject timed out after 0 ms (idle, mailbox 1/1024 full, 0 waiting)',
    ]);
  });

  it('does not retain a message or a result', async () => {
    const object = new ActiveObject((message) => message);
    expect(await isReleased((item) => object.ask(item).then(() => {}))).toBe(true);
  });
});

describe('failures', () => {
  it("gives a tell's failure to onError, in the async context of the sender", async () => {
    const storage = new AsyncLocalStorage();
    const seen: unknown[] = [];
    const object = new ActiveObject((error) => Promise.reject(error), {
      onError: (error) => seen.push([error, storage.getStore()]),
    });
    for (const id of ['a', 'b']) storage.run(id, () => object.tryTell(id));
    await expect(object.ask('asked')).rejects.toBe('asked');
    expect(seen).toEqual([
      ['a', 'a'],
      ['b', 'b'],
    ]);
    storage.disable();
  });

  it("leaves a tell's failure unhandled without onError, and keeps handling messages", async () => {
    const object = new ActiveObject(throws('broken'));
    expect(await unhandledDuring(() => object.tell(0))).toEqual(['broken']);
    await expect(object.ask(0)).rejects.toBe('broken');
  });

  it.each([
    ['a new error', () => 'new', ['new']],
    ['the reason', (reason) => reason, []],
    ['an AbortError', () => new DOMException('', 'AbortError'), []],
    ['an error caused by the reason', (cause) => new Error('', { cause }), []],
  ])(
    'reports only real failures to onError when an abandoned call throws %s',
    async (_, errorFor, expected) => {
      const onError = vi.fn();
      const { fn, calls } = manual();
      track(new ActiveObject(fn, { onError }).ask(0, { timeout: 5 }));
      await advance(5);
      calls[0]!.fail(errorFor(calls[0]!.signal.reason));
      await flush();
      expect(onError.mock.calls.flat()).toEqual(expected);
    },
  );
});

describe('stop', () => {
  it('drains a full mailbox and its blocked callers, and refuses later calls', async () => {
    const seen: number[] = [];
    const object = new ActiveObject((id: number) => sleep(1).then(() => seen.push(id)), {
      capacity: 2,
      name: 'a',
    });
    const results = range(6).map((id) => track<unknown>(id % 2 ? object.ask(id) : object.tell(id)));
    const ends = [object[Symbol.asyncDispose](), object.stop(), object.completion].map(track);
    await expect(object.ask(9)).rejects.toEqual(new StoppedError('ask on "a" failed because it was stopped'));
    await expect(object.tell(9)).rejects.toEqual(
      new StoppedError('tell on "a" failed because it was stopped'),
    );
    await advance(5);
    expect([object.tryTell(9), object.stats().state, ends[0]!.status]).toEqual([
      false,
      'draining',
      'pending',
    ]);
    await advance(1);
    expect(seen).toEqual(range(6));
    expect([...results, ...ends].every((result) => result.status === 'resolved')).toBe(true);
    await object.stop({ mode: 'abort' });
    expect(object.stats().state).toBe('stopped');
  });

  it('on an abort, rejects the queued calls and waits for the running call', async () => {
    const onError = vi.fn();
    const { object, first, calls } = await busy({ capacity: 2, onError });
    const results = [object.ask(1), object.tell(2), object.ask(3), object.tell(4)].map(track);
    const stopped = track(object.stop({ mode: 'abort' }));
    await flush();
    expect(results.map((result) => result.error?.name)).toEqual([
      'StoppedError',
      undefined,
      'StoppedError',
      'StoppedError',
    ]);
    expect(onError.mock.calls).toEqual([[new StoppedError('tell on "a" failed because it was stopped')]]);
    expect(calls[0]!.signal.reason).toEqual(new StoppedError('ask on "a" failed because it was stopped'));
    expect(object.stats()).toMatchObject({ state: 'aborting', queued: 0, waiting: 0, dropped: 1 });
    expect(stopped.status).toBe('pending');
    calls[0]!.open('finished anyway');
    await flush();
    expect([stopped.status, first.value, calls.length]).toEqual(['resolved', 'finished anyway', 1]);
  });

  it('aborts tells without an unhandled rejection', async () => {
    const object = new ActiveObject((_, { signal }) => sleep(Infinity, { signal }));
    const unhandled = await unhandledDuring(async () => {
      await Promise.all([object.tell(1), object.tell(2), flush()]);
      await object.stop({ mode: 'abort' });
    });
    expect(unhandled).toEqual([]);
  });

  it('turns into an abort at the earliest grace period', async () => {
    const { object, calls } = await busy();
    const queued = track(object.ask(1));
    for (const gracePeriod of [100, 50, 200]) track(object.stop({ gracePeriod }));
    await advance(49);
    expect([queued.status, calls[0]!.signal.aborted]).toEqual(['pending', false]);
    await advance(1);
    expect([queued.status, calls[0]!.signal.aborted]).toEqual(['rejected', true]);
    track(object.stop({ gracePeriod: 10 }));
    expect(vi.getTimerCount()).toBe(0);
  });

  it('leaves no timer when the drain ends within its grace period', async () => {
    await new ActiveObject(() => {}).stop({ gracePeriod: 60_000 });
    expect(vi.getTimerCount()).toBe(0);
  });

  it('can be called from the handler', async () => {
    const object = new ActiveObject((): void => void object.stop());
    await Promise.all([object.ask(0), object.completion]);
    expect(object.stats().state).toBe('stopped');
  });
});

it('refuses bad arguments', async () => {
  expect(() => new ActiveObject({} as never)).toThrow(
    new TypeError('handler must be a function, got an object'),
  );
  for (const name of ['capacity', 'pause', 'onError', 'name']) {
    expect(() => new ActiveObject(() => {}, { [name]: true })).toThrow(
      new RegExp(`^${name} must be .*, got true`),
    );
  }
  const object = new ActiveObject(() => {});
  await expect(object.stop({ mode: 'now' as never })).rejects.toThrow(
    'mode must be one of "drain", "abort", got "now"',
  );
  await expect(object.stop({ gracePeriod: -1 })).rejects.toThrow(
    'gracePeriod must be a number of milliseconds, 0 or more, got -1',
  );
  await expect(object.stop('abort' as never)).rejects.toThrow('options must be an object, got "abort"');
  expect(object.stats().state).toBe('running');
});

it('does not let tryTell overtake a blocked tell, even when room is about to become free', async () => {
  const { object, calls } = await busy({ capacity: 0 });
  track(object.tell('blocked'));
  calls[0]!.open();
  for (const _ of range(10)) {
    expect(object.tryTell('newcomer')).toBe(false);
    await Promise.resolve();
  }
});

it("rejects with an aborted signal's reason even after stop, and always returns the same completion", async () => {
  const object = new ActiveObject(() => {});
  await object.stop();
  await expect(object.ask(0, { signal: AbortSignal.abort('why') })).rejects.toBe('why');
  expect(object.completion).toBe(object.completion);
});

it('keeps the first reason for which a call was aborted, and reports an error with another cause', async () => {
  const onError = vi.fn();
  const work = gate();
  let context;
  const object = new ActiveObject((_, given) => ((context = given), work.promise), { onError });
  const result = track(object.ask(0, { timeout: 5 }));
  await advance(5);
  const stopped = object.stop({ mode: 'abort' });
  expect(context.signal.reason).toBe(result.error);
  work.fail(new Error('news', { cause: 'something else' }));
  await stopped;
  expect(onError).toHaveBeenCalledOnce();
});

it("reads a result's `then` in its own caller's context", async () => {
  const store = new AsyncLocalStorage<string>();
  const seen = new Set();
  const lazy = (name: string) =>
    new Proxy({}, { get: () => void seen.add(`${name} in ${store.getStore()}`) });
  const object = new ActiveObject(lazy);
  for (const name of ['a', 'b']) store.run(name, () => object.tryTell(name));
  await object.stop();
  expect([...seen]).toEqual(['a in a', 'b in b']);
});

it('accepts a tell with a timeout of 0 while busy, if the mailbox has room', async () => {
  const object = new ActiveObject(() => gate().promise);
  await object.tell(1);
  await flush();
  await object.tell(2, { timeout: 0 });
  expect(object.stats()).toMatchObject({ running: 1, queued: 1 });
});

it('waits for a result that is a thenable function', async () => {
  // oxlint-disable-next-line unicorn/no-thenable
  const object = new ActiveObject(() => Object.assign(() => {}, { then() {} }));
  await object.tell(1);
  await flush();
  expect(object.stats()).toMatchObject({ running: 1, handled: 0 });
});
