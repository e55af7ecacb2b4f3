import { AsyncLocalStorage } from 'node:async_hooks';
import { actor, ActorMap, controlOf, PauseTokenSource, StoppedError, TimeoutError } from 'millrace';
import { host, threadActor, threadPool, transfer } from 'millrace/threads';
import { afterEach, describe, expect, it, vi } from 'vitest';
import { flush, listenersOn, range, track } from '../support/async.js';
import { startThreads, threadGate, warmUp } from '../support/threads.js';

const errorOf = (promise: Promise<unknown>): Promise<any> =>
  promise.then(
    () => expect.unreachable(),
    (error) => error,
  );

afterEach(() => void vi.unstubAllGlobals());

describe.each(['with', 'without'])('%s shared memory', (memory) => {
  function start(options?) {
    const gate = threadGate();
    if (memory === 'without') vi.stubGlobal('SharedArrayBuffer', undefined);
    return { gate, ...startThreads(options) };
  }

  it('runs calls and settles them in order, whatever they return', async () => {
    const { ref, control } = start();
    const settled: number[] = [];
    const methods = ['note', 'note', 'note', 'notes', 'note', 'fail', 'note'];
    const methodOf = (id: number) => (id % 100 === 0 ? 'noteLater' : methods[id % methods.length]!);
    await Promise.allSettled(range(700).map((id) => ref[methodOf(id)](id).finally(() => settled.push(id))));
    expect(settled).toEqual(range(700));
    expect(await ref.notes()).toEqual(
      range(700).filter((id) => ['note', 'noteLater'].includes(methodOf(id))),
    );
    expect(control.stats()).toMatchObject({ running: 0, queued: 0, handled: 701, failed: 99 });
  });

  it('returns exactly what structuredClone would', async () => {
    const { ref } = start();
    const twice = { id: 1 };
    // prettier-ignore
    const values = [
      undefined, null, true, -0, NaN, 1.5, 2n, '', '\ud800', 'é'.repeat(248), 'x'.repeat(249), [], [1, [2]], [undefined], new Array(2),
      /b/.exec('ab'), { a: -0 }, { a: undefined }, { a: Infinity }, JSON.parse('{"__proto__":1}'), { at: new Date(1) }, new Map([[1, 2]]),
      new Uint8Array(2), range(100), [twice, twice],
    ];
    const results = await Promise.all(values.map((value) => ref.echo(value)));
    expect(results.map((result) => structuredClone(result))).toStrictEqual(structuredClone(values));
    expect([results[15].index, results.at(-1)[0] === results.at(-1)[1]]).toEqual([1, true]);
  });

  it('fails only the call whose argument or result cannot be cloned', async () => {
    const { ref } = start();
    await warmUp(ref);
    const getter = {
      get bad() {
        throw new Error('getter');
      },
    };
    const calls = [
      ref.note(1),
      ref.note(() => {}),
      ref.note(2),
      ref.make('generator'),
      ref.note(getter),
      ref.note(3),
    ];
    const results = await Promise.allSettled(calls);
    expect(results.map((result: any) => result.reason?.name)).toEqual([
      undefined,
      'DataCloneError',
      undefined,
      'DataCloneError',
      'DataCloneError',
      undefined,
    ]);
    expect((results[1] as any).reason.message).toMatch(/^an argument of note on thread actor cannot be sent/);
    expect((results[3] as any).reason.message).toMatch(/^the result of make cannot be sent/);
    expect(await ref.notes()).toEqual([1, 2, 3]);
  });

  it('gives each call its own copy of a shared object', async () => {
    const { ref } = start();
    await warmUp(ref);
    const inner = { count: 0 };
    expect(await Promise.all(range(5).map(() => ref.bump({ inner })))).toEqual([1, 1, 1, 1, 1]);
  });

  it('does not keep a finished reply behind a slow call', async () => {
    const { ref, gate } = start();
    for (const round of range(5)) {
      await warmUp(ref);
      const quick = [ref.block(), ref.echo({ a: 1 }), ref.echo(new Set()), ref.block(), ref.block()];
      const slow = ref.block(gate.cells);
      await Promise.all([...quick, gate.reached(round + 1)]);
      gate.open();
      await slow;
      gate.cells[1] = 0;
    }
    expect(gate.count()).toBe(5);
  });

  it('leaves no backlog behind a busy thread while another is idle', async () => {
    const { ref, gate } = start({ threads: 2 });
    while (new Set(await Promise.all(range(2000).map(() => ref.block()))).size < 2);
    const slow = ref.block(gate.cells);
    const held = track(slow);
    // Some calls may run before the slow call. The slow call is itself taken back if its thread is late to
    // start it.
    await Promise.all([gate.reached(), ...range(500).map(() => ref.block())]);
    expect([held.status, gate.count()]).toEqual(['pending', 1]);
    gate.open();
    await slow;
  });

  it("passes a caller's abort to the running call, and never runs a queued one", async () => {
    const { ref, control, gate, errors } = start();
    await warmUp(ref);
    const controller = new AbortController();
    const abortable = control.with({ signal: controller.signal });
    const calls = [abortable.untilAborted(gate.cells), abortable.note('queued')];
    await gate.reached();
    controller.abort(new Error('left'));
    // The second call is aborted right after the first. Without shared memory, the thread may not know that
    // yet.
    expect(await Promise.all(calls.map(errorOf))).toEqual([
      controller.signal.reason,
      controller.signal.reason,
    ]);
    expect((await ref.notes()).slice(0, memory === 'with' ? 2 : 1)).toEqual(['left']);
    expect([errors, listenersOn(controller.signal)]).toEqual([[], 0]);
  });
});

it('takes back an aborted call from a blocked thread, and sends that thread no more calls meanwhile', async () => {
  const [{ ref, control }, gate] = [startThreads(), threadGate()];
  await warmUp(ref);
  const controller = new AbortController();
  const slow = ref.block(gate.cells);
  const aborted = errorOf(control.with(controller).note('aborted'));
  await gate.reached();
  controller.abort();
  const later = ref.note('later');
  await flush();
  expect(control.stats()).toMatchObject({ running: 1, queued: 1 });
  gate.open();
  await Promise.all([slow, aborted, later]);
  expect(await ref.notes()).toEqual(['later']);
});

it('lets an abort reach a signal that a finished call left open', async () => {
  const { ref, control } = startThreads();
  const controller = new AbortController();
  await control.with(controller).keepSignal();
  const seen = ref.keptSignalAborts();
  controller.abort(new Error('afterwards'));
  expect(await seen).toBe('afterwards');
});

it("keeps an error's name, message, stack, code and cause, and any other thrown value", async () => {
  const { ref, control, workers } = startThreads();
  const error = await errorOf(ref.fail());
  expect(error).toBeInstanceOf(RangeError);
  expect(error.cause).toBeInstanceOf(TimeoutError);
  expect(error).toMatchObject({
    name: 'RangeError',
    message: 'out of stock',
    code: 'E_STOCK',
    stack: expect.stringMatching(/at Subject\.fail /),
  });
  expect(error.cause).toMatchObject({ message: 'too slow', code: 'ERR_TIMEOUT', host: 'db' });
  expect(await Promise.all([undefined, 'text', { a: 1 }].map((value) => errorOf(ref.raise(value))))).toEqual([
    undefined,
    'text',
    { a: 1 },
  ]);
  await expect(ref.missing()).rejects.toThrow(new TypeError('thread actor has no method "missing"'));
  expect([workers.length, control.stats().restarts]).toEqual([1, 0]);
});

it('transfers marked buffers in both directions', async () => {
  const { ref } = startThreads();
  const bytes = new Uint8Array(4);
  const marked = () => transfer(bytes, [bytes.buffer]);
  expect([...(await ref.fill(marked())), bytes.length, await ref.keptLength()]).toEqual([7, 7, 7, 7, 0, 0]);
  await expect(ref.fill(marked())).rejects.toMatchObject({ name: 'DataCloneError' });
});

it('limits the calls in flight, so that capacity gives backpressure', async () => {
  const [{ ref, control }, gate] = [startThreads({ capacity: 10, name: 'index' }), threadGate()];
  await warmUp(ref, 10);
  const slow = ref.block(gate.cells);
  await gate.reached();
  const tells = range(1000).map((id) => control.tell.note(id));
  const last = track(tells.at(-1));
  await flush();
  const { running, queued, waiting } = control.stats();
  expect([running <= 256, queued, running + queued + waiting, last.status]).toEqual([
    true,
    10,
    1001,
    'pending',
  ]);
  await expect(control.with({ timeout: 0 }).note(0)).rejects.toThrow(
    /^ask on "index" timed out after 0 ms \(\d+ calls? running, mailbox 10\/10 full/,
  );
  gate.open();
  await Promise.all([slow, ...tells]);
  expect(await ref.notes()).toEqual(range(1000));
});

it('answers a concurrent method while another call is running', async () => {
  const [{ ref }, gate] = [startThreads({ concurrent: ['notes'] }), threadGate()];
  const calls = [ref.note(1), ref.wait(gate.cells), ref.note(2)];
  await gate.reached();
  expect(await ref.notes()).toEqual([1]);
  gate.open();
  await Promise.all(calls);
});

it("gives the object timers and self, and reports their failures and a tell's in the right async context", async () => {
  const storage = new AsyncLocalStorage<string>();
  const seen: unknown[] = [];
  const onError = (error) => seen.push([error.message, storage.getStore()]);
  const { ref, control } = storage.run('maker', () => startThreads({ onError }));
  await storage.run('caller', () => control.tell.fail());
  await Promise.all([ref.tick(false), ref.tick(true)]);
  while (seen.length < 2 || (await ref.notes()).length === 0) await flush();
  expect(seen).toEqual([
    ['out of stock', 'caller'],
    ['tick', 'maker'],
  ]);
});

it('delays a pause for a call in flight, and starts no call during the pause', async () => {
  const source = new PauseTokenSource();
  const [{ ref, control }, gate] = [startThreads({ pause: source.token }), threadGate()];
  const slow = ref.block(gate.cells);
  await gate.reached();
  const pausing = source.pause();
  const [paused, held] = [track(pausing), ref.note(1)];
  await flush();
  expect(paused.status).toBe('pending');
  gate.open();
  await Promise.all([slow, pausing, flush()]);
  expect(control.stats()).toMatchObject({ running: 0, queued: 1 });
  source.resume();
  await held;
});

it("serves as a key of a map, and as an actor's child", async () => {
  const started = [startThreads(), startThreads()] as const;
  const map = new ActorMap<string, any>(() => started[0].ref);
  const owner = actor(({ own }) => ({ echo: own(started[1].ref).echo }));
  expect([await (map.get('a') as any).echo(1), await (owner as any).echo(2)]).toEqual([1, 2]);
  await Promise.all([map.stop(), controlOf(owner).stop({ mode: 'abort' })]);
  expect(started.map(({ alive }) => alive())).toEqual([0, 0]);
  await expect(started[1].ref.echo(1)).rejects.toThrow(StoppedError);
});

it('refuses bad arguments', async () => {
  const spawn = () => expect.unreachable();
  expect(() => threadActor('worker.js' as never)).toThrow('spawn must be a function, got "worker.js"');
  expect(() => threadActor(spawn, { stepwise: [] } as never)).toThrow(/^stepwise is not an option/);
  expect(() => threadActor(spawn, { startTimeout: 0 })).toThrow(/^startTimeout must be/);
  expect(() => threadActor(spawn, { maxRestarts: -1 })).toThrow(/^maxRestarts must be/);
  for (const threads of [0, 1.5, Infinity])
    expect(() => threadPool(spawn, { threads })).toThrow(/^threads must be/);
  expect(() => transfer(1 as never, [])).toThrow('value must be an object, got 1');
  expect(() => transfer({}, new ArrayBuffer(1) as never)).toThrow(/^list must be an array/);
  expect(() => host(() => ({}))).toThrow(/^host must be called in a worker/);
  await expect(threadActor<any>(() => ({}) as never).echo!()).rejects.toThrow(
    'the result of spawn must be a Worker',
  );
  await expect(startThreads({ concurrent: ['nope'] }).ref.echo()).rejects.toThrow(
    new TypeError('concurrent must name methods of thread actor, got "nope"'),
  );
});
