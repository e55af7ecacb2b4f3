import { Semaphore, StoppedError, TimeoutError } from 'millrace';
import { expect, it, vi } from 'vitest';
import { itAtScale, advance, flush, gate, range, track, useFakeTime } from '../support/async.js';

useFakeTime();

it('admits one holder when a permit is released twice', async () => {
  const semaphore = new Semaphore(1);
  const permit = await semaphore.acquire();
  const waiters = range(2).map(() => track(semaphore.acquire()));
  permit.release();
  permit.release();
  permit[Symbol.dispose]();
  await flush();
  expect(waiters.map((waiter) => waiter.status)).toEqual(['resolved', 'pending']);
});

it('releases at the end of a `using` block', async () => {
  const semaphore = new Semaphore(3);
  {
    using _permit = await semaphore.acquire({ weight: 2 });
    expect(semaphore.stats()).toEqual({ permits: 3, available: 1, held: 2, waiting: 0, refused: 0 });
  }
  expect(semaphore.available).toBe(3);
});

it('keeps light callers behind a heavy caller, until that caller gives up', async () => {
  const semaphore = new Semaphore(3, { name: 'db' });
  semaphore.tryAcquire(2);
  const [heavy, light] = [track(semaphore.acquire({ weight: 3, timeout: 5 })), track(semaphore.acquire())];
  await flush();
  expect([light.status, semaphore.tryAcquire()]).toEqual(['pending', undefined]);
  await advance(5);
  expect(heavy.error.message).toBe('acquire on "db" timed out after 5 ms (2/3 held, 2 waiting)');
  expect(light.status).toBe('resolved');
});

it('grants nothing to a waiter whose signal also aborts the waiter ahead', async () => {
  const semaphore = new Semaphore(2);
  semaphore.tryAcquire();
  const controller = new AbortController();
  const results = [2, 1].map((weight) => track(semaphore.acquire({ weight, signal: controller.signal })));
  const other = track(semaphore.acquire());
  controller.abort();
  await flush();
  expect([...results, other].map((result) => result.status)).toEqual(['rejected', 'rejected', 'resolved']);
});

it('never runs two tasks at once when three slow tasks time out', async () => {
  const semaphore = new Semaphore(1);
  const work = gate();
  const task = vi.fn(() => work.promise);
  const results = [10, 20, 30].map((timeout) => track(semaphore.run(task, { timeout })));
  await advance(30);
  for (const { error } of results) expect(error).toBeInstanceOf(TimeoutError);
  expect([task.mock.calls.length, semaphore.available]).toEqual([1, 0]);
  work.open();
  await flush();
  expect([task.mock.calls.length, semaphore.available]).toEqual([1, 1]);
});

it('starts tasks in order, and not inside the release that admits them', async () => {
  const semaphore = new Semaphore(2);
  const permit = semaphore.tryAcquire(2)!;
  const order: string[] = [];
  const first = semaphore.run(() => order.push('first'));
  permit.release();
  const second = semaphore.run(() => order.push('second'));
  expect(order).toEqual([]);
  await Promise.all([first, second]);
  void semaphore.run(() => order.push('third'));
  expect(order).toEqual(['first', 'second', 'third']);
});

it('does not start a task that is aborted between its grant and its start', async () => {
  const semaphore = new Semaphore(1);
  const permit = semaphore.tryAcquire()!;
  const controller = new AbortController();
  const task = vi.fn();
  track(semaphore.run(task, { signal: controller.signal }));
  permit.release();
  controller.abort();
  await flush();
  expect([task.mock.calls, semaphore.available]).toEqual([[], 1]);
});

itAtScale('runs a long queue of synchronous tasks without growing the stack', async () => {
  const semaphore = new Semaphore(1);
  const permit = semaphore.tryAcquire()!;
  const results = Promise.all(range(30_000).map((index) => semaphore.run(() => index)));
  permit.release();
  expect(await results).toEqual(range(30_000));
});

it('holds the permit until a thenable settles', async () => {
  const semaphore = new Semaphore(1);
  const work = gate<number>();
  // oxlint-disable-next-line unicorn/no-thenable
  const result = semaphore.run(() => ({ then: (resolve, reject) => work.promise.then(resolve, reject) }));
  await flush();
  expect(semaphore.available).toBe(0);
  work.open(7);
  expect([await result, semaphore.available]).toEqual([7, 1]);
});

it('gives an aborted signal to a task that first reads its signal after the abort', async () => {
  const controller = new AbortController();
  let context;
  track(new Semaphore(1).run((given) => ((context = given), gate().promise), { signal: controller.signal }));
  controller.abort('stop');
  expect(context.signal.reason).toBe('stop');
  expect(context.signal).toBe(context.signal);
});

it('admits more after growing, and fewer after shrinking', async () => {
  const semaphore = new Semaphore(1);
  const permits = range(3).map(() => track(semaphore.acquire()));
  semaphore.resize(3);
  await flush();
  const [tooHeavy, fits] = [track(semaphore.acquire({ weight: 2 })), track(semaphore.acquire())];
  semaphore.resize(1);
  expect(semaphore.stats()).toEqual({ permits: 1, available: 0, held: 3, waiting: 1, refused: 0 });
  for (const permit of permits) {
    await flush();
    expect(fits.status).toBe('pending');
    permit.value!.release();
  }
  await flush();
  expect(tooHeavy.error).toEqual(new RangeError('weight must be at most 1, the limit of Semaphore, got 2'));
  expect(fits.status).toBe('resolved');
});

it('rejects waiters and later calls once disposed, and lets holders release', async () => {
  const semaphore = new Semaphore(1, { name: 's' });
  const permit = semaphore.tryAcquire()!;
  const waiting = track(semaphore.acquire());
  semaphore[Symbol.dispose]();
  permit.release();
  await expect(semaphore.run(() => {})).rejects.toEqual(
    new StoppedError('run on "s" failed because it was disposed'),
  );
  expect(waiting.error).toEqual(new StoppedError('acquire on "s" failed because it was disposed'));
  expect([semaphore.tryAcquire(), semaphore.available]).toEqual([undefined, 1]);
});

it('can be unlimited', () => {
  const semaphore = new Semaphore(Infinity);
  expect([semaphore.tryAcquire(1e9) !== undefined, semaphore.available]).toEqual([true, Infinity]);
});

it('refuses bad arguments', async () => {
  const semaphore = new Semaphore(2);
  expect(() => new Semaphore(0)).toThrow(new RangeError('permits must be an integer of at least 1, got 0'));
  expect(() => semaphore.resize('2' as never)).toThrow(
    new TypeError('permits must be an integer of at least 1, got "2"'),
  );
  for (const weight of [0, 1.5]) {
    expect(() => semaphore.tryAcquire(weight)).toThrow(
      new RangeError(`weight must be an integer of at least 1, got ${weight}`),
    );
  }
  expect(() => semaphore.tryAcquire('1' as never)).toThrow(TypeError);
  await expect(semaphore.acquire({ weight: 3 })).rejects.toBeInstanceOf(RangeError);
  await expect(semaphore.run(Promise.resolve() as never)).rejects.toEqual(
    new TypeError('task must be a function, got a promise'),
  );
  expect(semaphore.available).toBe(2);
});

it('rejects an aborted waiter when an earlier abort listener releases a permit', async () => {
  const semaphore = new Semaphore(1);
  const permit = semaphore.tryAcquire()!;
  const controller = new AbortController();
  controller.signal.addEventListener('abort', (event) => {
    event.stopImmediatePropagation();
    permit.release();
  });
  const [aborted, next] = [semaphore.acquire({ signal: controller.signal }), semaphore.acquire()];
  controller.abort('stop');
  await Promise.all([expect(aborted).rejects.toBe('stop'), next]);
});
