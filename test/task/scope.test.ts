import { AsyncLocalStorage } from 'node:async_hooks';
import { setTimeout as nodeSleep } from 'node:timers/promises';
import { ActiveObject, type Scope, scope, sleep, StoppedError, TimeoutError } from 'millrace';
import { dump, enableDiagnostics } from 'millrace/debug';
import { describe, expect, it, vi } from 'vitest';
import {
  advance,
  FALSY,
  flush,
  gate,
  manual,
  throws,
  track,
  unhandledDuring,
  untilAborted,
  useFakeTime,
} from '../support/async.js';

useFakeTime();

it('waits for tasks that nobody awaits, then disposes the resources in reverse order', async () => {
  const log: string[] = [];
  const result = track(
    scope(({ spawn, own }) => {
      own({ [Symbol.dispose]: () => void log.push('first') });
      own({ [Symbol.asyncDispose]: () => sleep(5).then(() => void log.push('second')) });
      void spawn(() => sleep(10)).then(() => spawn(() => sleep(10).then(() => log.push('task'))));
      return 'value';
    }),
  );
  await advance(24);
  expect([result.status, log]).toEqual(['pending', ['task']]);
  await advance(1);
  expect([result.value, log]).toEqual(['value', ['task', 'second', 'first']]);
});

describe('failure', () => {
  it.each([new Error('first'), ...FALSY])(
    'aborts and awaits the other tasks, and rethrows %o unchanged',
    async (error) => {
      const { fn, calls } = manual();
      const onSuppressed = vi.fn();
      let signal!: AbortSignal;
      const result = track(
        scope(
          async (s) => {
            ({ signal } = s);
            const [first, second] = [0, 1].map((id) => s.spawn((context) => fn(id, context)));
            void s.spawn(untilAborted);
            void s.spawn(({ signal }) => nodeSleep(60_000, undefined, { signal }));
            void s.spawn(() => second);
            s.own({ [Symbol.dispose]: throws('cleanup') });
            await first;
          },
          { onSuppressed },
        ),
      );
      calls[0]!.fail(error);
      await flush();
      expect([result.status, signal.aborted, calls[1]!.signal.aborted]).toEqual(['pending', true, true]);
      calls[1]!.fail('unrelated');
      await flush();
      expect(result).toStrictEqual({ status: 'rejected', error });
      expect(onSuppressed.mock.calls).toEqual([['unrelated'], ['cleanup']]);
    },
  );

  it('of the body, a cleanup or a caught task rejects the scope, and is never unhandled', async () => {
    const unhandled = await unhandledDuring(async () => {
      await expect(scope((s) => (void s.spawn(untilAborted), throws('body')()))).rejects.toBe('body');
      await expect(scope((s) => void s.own({ [Symbol.dispose]: throws('cleanup') }))).rejects.toBe('cleanup');
      await expect(scope((s) => s.spawn(throws('caught')).catch(() => {}))).rejects.toBe('caught');
    });
    expect(unhandled).toEqual([]);
  });
});

describe('cancellation', () => {
  it('by cancel() stops the tasks and does not fail the scope', async () => {
    const task = vi.fn();
    const returned = scope((s) => {
      void s.spawn(untilAborted);
      s.cancel('why');
      void s.spawn(task);
      return s.signal.reason;
    });
    const interrupted = scope((s) => (s.cancel(), untilAborted(s)));
    expect([await returned, await interrupted, task.mock.calls]).toEqual(['why', undefined, []]);
    await expect(scope((s) => (s.cancel(), throws('real')()))).rejects.toBe('real');
  });

  it('by cancel() with no reason gives an AbortError, which a second cancel does not replace', async () => {
    const reason = await scope((s) => (s.cancel(), s.cancel('again'), s.signal.reason), { name: 'job' });
    expect(reason).toMatchObject({ name: 'AbortError', message: '"job" was cancelled' });
  });

  it('by timeout rejects only once a task that ignores its signal has returned', async () => {
    const work = gate();
    const result = track(scope((s) => void s.spawn(() => work.promise), { timeout: 50, name: 'job' }));
    await advance(500);
    expect(result.status).toBe('pending');
    work.open();
    await flush();
    expect(result.error).toEqual(new TimeoutError('"job" timed out after 50 ms (1 task running)'));
  });
});

describe('start', () => {
  it('resolves when the task calls ready, while the task keeps running', async () => {
    const log: string[] = [];
    await scope(async (s) => {
      const port = await s.start<number>(async ({ signal, ready }) => {
        ready(80);
        ready(81);
        await untilAborted({ signal }).finally(() => log.push('stopped'));
      });
      log.push(`port ${port}`);
      s.cancel();
    });
    expect(log).toEqual(['port 80', 'stopped']);
  });

  it('rejects if the task ends first', async () => {
    await expect(scope((s) => s.start(() => {}))).rejects.toHaveProperty('code', 'ERR_NEVER_READY');
    await expect(scope((s) => s.start(throws('why')))).rejects.toBe('why');
    expect(await scope((s) => s.start(() => s.cancel()))).toBeUndefined();
  });

  it('says that the task never called ready', async () => {
    await expect(scope((s) => s.start(() => {}), { name: 'app' })).rejects.toThrow(
      'start on "app" failed because its task ended without calling ready',
    );
  });

  it('starts nothing for a signal that has aborted, and does not fail the scope', async () => {
    const task = vi.fn();
    const result = scope((s) => s.start(task, { signal: AbortSignal.abort('why') }).catch((error) => error));
    expect([await result, task.mock.calls]).toEqual(['why', []]);
  });

  it('aborts the task when start times out, and waits for the task to return', async () => {
    const { fn, calls } = manual();
    const result = track(
      scope((s) => void s.start((context) => fn(0, context), { timeout: 5 }), { name: 'app' }),
    );
    await advance(5);
    expect(calls[0]!.signal.reason).toMatchObject({
      name: 'AbortError',
      message: 'start on "app" was given up',
    });
    expect(result.status).toBe('pending');
    calls[0]!.open();
    await flush();
    expect(result.status).toBe('resolved');
  });

  it('can time out without failing the scope', async () => {
    const result = track(scope((s) => s.start(untilAborted, { timeout: 5 }).catch((error) => error.name)));
    await advance(5);
    expect(result.value).toBe('TimeoutError');
  });
});

it('drains an owned actor', async () => {
  const handler = vi.fn(flush);
  await scope((s) => s.own(new ActiveObject(handler)).tell(0));
  expect(handler).toHaveResolved();
});

it('refuses bad arguments, and use after its end', async () => {
  const ended = await scope((s): Scope => s);
  await expect(ended.spawn(() => {})).rejects.toEqual(
    new StoppedError('spawn on scope failed because it has ended'),
  );
  expect(() => ended.own({ [Symbol.dispose]() {} })).toThrow(
    new StoppedError('own on scope failed because it has ended'),
  );
  await expect(scope((s) => s.own({} as never))).rejects.toThrow(
    'resource must be disposable, got an object',
  );
  await expect(scope((s) => s.spawn(Promise.resolve() as never))).rejects.toThrow(
    'task must be a function, got a promise',
  );
  await expect(scope(1 as never)).rejects.toThrow('body must be a function, got 1');
  await expect(scope(() => {}, { onSuppressed: 1 as never })).rejects.toThrow(/^onSuppressed must be/);
});

it('disposes in the async context that opened the scope, whichever context spawned the last task', async () => {
  const storage = new AsyncLocalStorage();
  const dispose = vi.fn(() => storage.getStore());
  await storage.run('owner', () =>
    scope((s) => {
      s.own({ [Symbol.dispose]: dispose });
      void storage.run('request', () => s.spawn(flush));
    }),
  );
  expect(dispose).toHaveReturnedWith('owner');
  storage.disable();
});

it('aborts with an AbortError that has the failure as its cause', async () => {
  let signal!: AbortSignal;
  await expect(scope((s) => (({ signal } = s), throws('why')()))).rejects.toBe('why');
  expect(signal.reason).toMatchObject({ name: 'AbortError', message: 'scope failed', cause: 'why' });
});

it("links a started task to the scope's signal, and unlinks the signal of start, once the task is ready", async () => {
  const [whole, startUp] = [new AbortController(), new AbortController()];
  const given = await scope(
    async (s) => {
      const running = gate();
      const signal = await s.start<AbortSignal>(({ signal, ready }) => (ready(signal), running.promise), {
        signal: startUp.signal,
      });
      startUp.abort('too late');
      running.open();
      return signal;
    },
    { signal: whole.signal },
  );
  expect(given.aborted).toBe(false);
  whole.abort('why');
  expect(given.reason).toBe('why');
});

it("cleans up in its caller's store, whatever the body entered", async () => {
  const storage = new AsyncLocalStorage<string>();
  const seen: unknown[] = [];
  await storage.run('caller', () =>
    scope(({ own }) => {
      storage.enterWith('body');
      own({ [Symbol.dispose]: () => void seen.push(storage.getStore()) });
    }),
  );
  storage.disable();
  expect(seen).toEqual(['caller']);
});

it('exposes only its public members to a spread', async () => {
  const keys = await scope((given) => Reflect.ownKeys({ ...given }));
  expect(new Set(keys)).toEqual(new Set(['spawn', 'start', 'own', 'defer', 'cancel', 'signal']));
});

it('gives its signal through a proxy that wraps its functions', async () => {
  await scope((given) => {
    const wrapped = new Proxy(given, {
      get(target, key, receiver) {
        const value = Reflect.get(target, key, receiver);
        return typeof value === 'function' ? value.bind(target) : value;
      },
    });
    expect(wrapped.signal).toBe(given.signal);
  });
});

it('shows in a dump whether it waits for tasks or for its cleanup', async () => {
  using _ = enableDiagnostics();
  const waits = () => dump().match(/(?<=^ {2})\S.*(?=, for \d+ ms)/gm);
  const [work, disposal] = [gate(), gate()];
  const result = scope(
    (s) => {
      s.own({ [Symbol.asyncDispose]: () => disposal.promise });
      void s.spawn(() => work.promise);
    },
    { name: 'job' },
  );
  expect(waits()).toEqual(['"job" (1 task running)', 'spawn on "job"']);
  work.open();
  await flush();
  expect(waits()).toEqual(['"job" (cleaning up)']);
  disposal.open();
  await result;
});

it('disposes one resource at a time, even if the number of tasks fell to zero twice', async () => {
  const [first, last] = [vi.fn(), gate()];
  let given!: Scope;
  const result = track(
    scope((s) => {
      given = s;
      s.own({ [Symbol.dispose]: first });
      s.own({ [Symbol.asyncDispose]: () => last.promise });
    }),
  );
  void given.spawn(() => {});
  await flush();
  expect([result.status, first.mock.calls.length]).toEqual(['pending', 0]);
  last.open();
  await flush();
  expect([result.status, first.mock.calls.length]).toEqual(['resolved', 1]);
});

describe('tasks that spawn one another', () => {
  function chain(s: Scope, length: number) {
    const progress = { started: 0 };
    const next = () => void (++progress.started < length && s.spawn(next));
    void s.spawn(next);
    return progress;
  }

  it('all run, without nesting on one stack', async () => {
    const progress = await scope((s) => {
      const sofar = chain(s, 100);
      expect(sofar.started).toBeLessThan(100);
      return sofar;
    });
    expect(progress.started).toBe(100);
  });

  it('stop starting once the scope is cancelled', async () => {
    const [atCancel, progress] = await scope((s) => {
      const sofar = chain(s, 100);
      s.cancel();
      return [sofar.started, sofar] as const;
    });
    expect(progress.started).toBe(atCancel);
  });
});

it('calls a disposer that was put on an actor, even if the actor has stopped already', async () => {
  const disposer = vi.fn(async () => {});
  await scope(async (s) => {
    const child = s.own(Object.assign(new ActiveObject(() => {}), { [Symbol.asyncDispose]: disposer }));
    await child.stop();
    await flush();
  });
  expect(disposer).toHaveBeenCalledOnce();
});
