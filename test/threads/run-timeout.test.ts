import { sleep, TimeoutError } from 'millrace';
import { expect, it } from 'vitest';
import { startThreads, threadGate, until } from '../support/threads.js';

it('aborts a call that runs too long, and keeps a thread whose method then returns', async () => {
  const { ref, workers, errors } = startThreads({ runTimeout: 200 });
  await expect(ref.untilAborted(threadGate().cells)).rejects.toThrow(TimeoutError);
  await sleep(1200);
  expect(await ref.notes()).toEqual([expect.stringContaining('200 ms of running')]);
  expect([workers.length, errors]).toEqual([1, []]);
});

it.each([undefined, 1])('replaces a thread that is stuck in a loop, with threads: %s', async (threads) => {
  const restarts: unknown[] = [];
  const { ref, alive } = startThreads({
    threads,
    runTimeout: 200,
    onRestart: (error) => restarts.push(error),
  });
  const [stuck, next] = [ref.die('loops'), ref.echo('next')];
  await expect(stuck).rejects.toThrow(TimeoutError);
  expect(await next).toBe('next');
  expect([restarts, alive()]).toEqual([[expect.objectContaining({ code: 'ERR_THREAD_DIED' })], 1]);
});

it('replaces a stuck thread although the caller has already given up', async () => {
  const [{ ref, control }, gate, controller] = [
    startThreads({ runTimeout: 200 }),
    threadGate(),
    new AbortController(),
  ];
  const stuck = control
    .with(controller)
    .block(gate.cells)
    .catch((error) => error);
  await gate.reached();
  controller.abort('left');
  await stuck;
  expect([await ref.echo(1), control.stats().restarts]).toEqual([1, 1]);
});

it("does not count the time that a call waits inside the thread, nor limit the object's timers", async () => {
  const [{ ref }, gate] = [startThreads({ runTimeout: 200 }), threadGate()];
  await ref.blockInTimer(gate.cells);
  await gate.reached();
  const waiting = ref.echo('waited');
  await sleep(400);
  gate.open();
  expect(await waiting).toBe('waited');
});

it('gives the timeout of a tell to onError, once', async () => {
  const { ref, control, errors } = startThreads({ runTimeout: 200 });
  await control.tell.untilAborted(threadGate().cells);
  await until(() => errors.length > 0);
  await ref.echo(1);
  expect(errors).toEqual([expect.any(TimeoutError)]);
});

it.each([0, -1, NaN, '5'])('refuses a runTimeout of %s', (runTimeout) => {
  expect(() => startThreads({ runTimeout })).toThrow(/runTimeout/);
});

it("gives a ref's calls their own waitTimeout and runTimeout", async () => {
  const { ref, control } = startThreads({});
  await ref.echo('ready');
  const caller = new AbortController();
  const busy = control.with(caller).untilAborted(threadGate().cells);
  const waiting = control.with({ waitTimeout: 50 }).echo('late');
  await expect(waiting).rejects.toThrow('50 ms of waiting');
  caller.abort();
  await expect(busy).rejects.toThrow('aborted');
  const slow = control.with({ runTimeout: 50 }).untilAborted(threadGate().cells);
  await expect(slow).rejects.toThrow('50 ms of running');
});
