import { PauseTokenSource, StoppedError } from 'millrace';
import { transfer } from 'millrace/threads';
import { expect, it } from 'vitest';
import { range } from '../support/async.js';
import { sharedCounts, startThreads, threadGate, until, warmUp } from '../support/threads.js';

it('does not keep a result behind a slow call when the thread had just run out of calls', async () => {
  const { ref } = startThreads();
  await warmUp(ref);
  for (const _ of range(20)) {
    const gate = threadGate();
    // Makes calls one at a time, for long enough that no poll of the shared buffer is still scheduled.
    for (const _call of range(200)) await ref.block();
    const [quick, slow] = [ref.block(), ref.block(gate.cells)];
    await quick;
    gate.open();
    await slow;
  }
});

it('sends a concurrent call to a pool whose threads are all waiting, after a call was taken back from each', async () => {
  const [{ ref, control }, gate] = [startThreads({ threads: 2, concurrent: ['notes'] }), threadGate()];
  while (new Set(await Promise.all(range(2000).map(() => ref.block()))).size < 2);
  await warmUp(ref);
  const calls = [ref.wait(gate.cells), ref.wait(gate.cells), ...range(20).map(() => ref.block())];
  await gate.reached(2);
  await until(() => control.stats().running === 2);
  expect(await ref.notes()).toEqual([]);
  gate.open();
  await Promise.all(calls);
});

it('does not accumulate cancelled concurrent calls in a blocked thread', async () => {
  const [{ ref, control }, gate] = [startThreads({ concurrent: ['note'] }), threadGate()];
  const slow = ref.block(gate.cells);
  await gate.reached();
  const running: number[] = [];
  for (const id of range(3)) {
    const controller = new AbortController();
    const call = control.with(controller).note(id);
    await until(() => id > 0 || control.stats().running === 2);
    running.push(control.stats().running);
    controller.abort('left');
    await expect(call).rejects.toBe('left');
  }
  gate.open();
  await Promise.all([slow, ref.note('later')]);
  expect([running, await ref.notes()]).toEqual([[2, 1, 1], ['later']]);
});

it('takes back all the queued calls of a signal before the running call sees the abort', async () => {
  const [{ ref, control }, gate] = [startThreads(), threadGate()];
  const controller = new AbortController();
  await warmUp(ref);
  const abortable = control.with(controller);
  const calls = Promise.allSettled([
    abortable.untilAborted(gate.cells),
    abortable.note(1),
    abortable.note(2),
  ]);
  await gate.reached();
  // The reason is read as it is sent to the thread.
  let running: number | undefined;
  controller.abort({
    get message() {
      running ??= control.stats().running;
      return 'left';
    },
  });
  await calls;
  expect([running, await ref.notes()]).toEqual([1, ['left']]);
});

it('starts no call after an abort, even a call that has transferred a buffer and cannot be taken back', async () => {
  const [{ ref, control }, gate, counts] = [startThreads(), threadGate(), sharedCounts(1)];
  const bytes = new Uint8Array(1);
  await ref.blockInTimer(gate.cells);
  await gate.reached();
  const result = ref.count(counts, 0, transfer(bytes, [bytes.buffer])).catch((error) => error);
  await until(() => bytes.length === 0);
  const stopping = control.stop({ mode: 'abort' });
  gate.open();
  await stopping;
  expect([await result, counts[0]]).toEqual([expect.any(StoppedError), 0]);
});

it('gives the new thread the calls that were waiting behind a fatal call to transfer a buffer', async () => {
  const { ref } = startThreads();
  await warmUp(ref);
  const fatal = ref.die('exits').catch((error) => error.code);
  const calls = range(5)
    .map((length) => new Uint8Array(length))
    .map((bytes) => ref.echo(transfer(bytes, [bytes.buffer])));
  expect([await fatal, (await Promise.all(calls)).map(({ length }) => length)]).toEqual([
    'ERR_THREAD_DIED',
    range(5),
  ]);
});

it('leaves no call with a thread of a pool that is busy in a timer', async () => {
  const [{ ref }, gate] = [startThreads({ threads: 2 }), threadGate()];
  while (new Set(await Promise.all(range(100).map(() => ref.block()))).size < 2);
  await ref.blockInTimer(gate.cells);
  await gate.reached();
  const threads = [await ref.block(), ...(await Promise.all(range(10).map(() => ref.block())))];
  gate.open();
  expect(new Set(threads).size).toBe(1);
});

it('takes back the calls that a thread has not started when a pause begins', async () => {
  const source = new PauseTokenSource();
  const [{ ref, control }, first, second] = [
    startThreads({ pause: source.token }),
    threadGate(),
    threadGate(),
  ];
  await warmUp(ref);
  const calls = [ref.block(first.cells), ref.block(second.cells), ...range(10).map((id) => ref.note(id))];
  await first.reached();
  const pausing = source.pause();
  first.open();
  await calls[0];
  await until(() => control.stats().running <= 1);
  second.open();
  await pausing;
  expect(control.stats().queued).toBeGreaterThanOrEqual(10);
  source.resume();
  await Promise.all(calls);
  expect(await ref.notes()).toEqual(range(10));
});

it('rejects 100,000 queued calls with one abort, and keeps working', async () => {
  const [{ ref, control }, gate] = [startThreads({ capacity: Infinity }), threadGate()];
  const controller = new AbortController();
  await warmUp(ref);
  const [slow, abortable] = [ref.block(gate.cells), control.with(controller)];
  const calls = Promise.allSettled(range(100_000).map((id) => abortable.note(id)));
  await gate.reached();
  controller.abort('left');
  expect(control.stats()).toMatchObject({ running: 1, queued: 0, waiting: 0 });
  gate.open();
  await Promise.all([slow, calls]);
  expect(await ref.notes()).toEqual([]);
});

it('never reuses the id of a call whose signal is still followed', async () => {
  const { CallsInFlight } = await import('../../src/threads/caller/calls-in-flight.js');
  const open = new Set<number>();
  const load = new CallsInFlight(undefined, open as never);
  const [call, from]: any[] = [{ message: { args: [] } }, { callSent() {} }];
  const post = () => {};
  let [repeats, wraps, last] = [0, 0, 0];
  for (let count = 0; count < 2 ** 22 + 10; count++) {
    load.add(call, from);
    const { id } = load.find(call)!;
    if (open.has(id)) repeats++;
    if (id < last) wraps++;
    if (count < 3) open.add(id);
    if (count % 1024 === 0) load.send(post);
    load.remove((last = id));
  }
  expect([repeats, wraps]).toEqual([0, 1]);
});
