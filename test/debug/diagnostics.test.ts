import {
  ActiveObject,
  actor,
  ActorMap,
  AsyncLazy,
  Channel,
  controlOf,
  DeadlockError,
  Debouncer,
  Mutex,
  pipeline,
  Pool,
  ReadWriteLock,
  scope,
  Semaphore,
  SingleFlight,
  sleep,
  supervise,
  TaskQueue,
  withTimeout,
} from 'millrace';
import { dump, enableDiagnostics } from 'millrace/debug';
import { afterEach, beforeEach, describe, expect, it, vi } from 'vitest';
import { Puppet } from '../support/actors.js';
import {
  advance,
  flush,
  gate,
  microtasks,
  range,
  track,
  unhandledDuring,
  useFakeTime,
} from '../support/async.js';

useFakeTime();

let diagnostics: Disposable;
beforeEach(() => void (diagnostics = enableDiagnostics()));
afterEach(() => diagnostics[Symbol.dispose]());

const runner = (name: string, options = {}) =>
  new ActiveObject((task: () => unknown) => task(), { name, ...options });

async function cycleOf(promise: Promise<unknown>) {
  const error = await promise.then(
    () => undefined,
    (thrown) => thrown,
  );
  expect(error).toBeInstanceOf(DeadlockError);
  return error.message.split('\n')[0].replace('deadlock: ', '');
}

describe('a wait that completes a cycle', () => {
  it('is rejected with the cycle and its call sites', async () => {
    const [orders, stock] = [runner('orders'), runner('stock')];
    const checkOut = () => stock.ask(reserve);
    const reserve = () =>
      flush().then(function confirm() {
        return orders.ask(() => {});
      });
    const error = await orders.ask(checkOut).catch((thrown) => thrown);
    expect((error as Error).message.split('\n')).toEqual([
      'deadlock: "orders" → "stock" → "orders"',
      '  "orders" waits for ask on "stock"',
      expect.stringMatching(/^ {4}at checkOut \(.*diagnostics\.test\.ts:\d+:\d+\)$/),
      '  "stock" waits for ask on "orders"',
      expect.stringMatching(/^ {4}at confirm \(.*diagnostics\.test\.ts:\d+:\d+\)$/),
    ]);
    expect([await orders.ask(() => 'still works'), dump()]).toEqual(['still works', '0 blocked waits.']);
  });

  const a = { name: 'a' };
  it.each<[string, () => Promise<unknown>, string]>([
    ['an actor asking itself', (self = runner('a')) => self.ask(() => self.ask(() => {})), '"a" → "a"'],
    ['an actor awaiting its own stop', (self = runner('a')) => self.ask(() => self.stop()), '"a" → "a"'],
    [
      'an actor telling itself while its mailbox is full',
      (self = runner('a', { capacity: 0 })) => self.ask(() => self.tell(() => {})),
      '"a" → "a"',
    ],
    [
      'an AsyncLazy that needs its own value',
      (lazy = new AsyncLazy((): unknown => lazy.get(), a)) => lazy.get(),
      '"a" → "a"',
    ],
    ['Mutex.run inside itself', (mutex = new Mutex(a)) => mutex.run(() => mutex.run(() => {})), '"a" → "a"'],
    [
      'a write inside a read',
      (lock = new ReadWriteLock(a)) => lock.read(() => lock.write(() => {})),
      '"a" → "a"',
    ],
    ['a ref calling itself', (ref = actor({ go: (): unknown => ref.go() }, a)) => ref.go(), '"a" → "a"'],
    [
      'an actor awaiting the stop of its ActorMap',
      (map = new ActorMap(() => ({ go: (): unknown => map.stop() }), a)) => map.get(1).go(),
      '"a"[1] → "a"[1]',
    ],
    [
      'a task awaiting its own full queue',
      (queue = new TaskQueue(a)) => queue.run(() => queue.run(() => {})),
      '"a" → "a"',
    ],
    [
      'a task waiting for its own queue to be idle',
      (queue = new TaskQueue({ ...a, concurrency: 2 })) => queue.run(() => queue.idle()),
      '"a" → "a"',
    ],
    [
      'an actor asking itself inside withTimeout',
      (self = runner('a')) => self.ask(() => withTimeout(() => self.ask(() => {}), 60_000)),
      '"a" → withTimeout → "a"',
    ],
    [
      'an actor asking itself inside a scope',
      (self = runner('a')) => self.ask(() => scope((s) => void s.spawn(() => self.ask(() => {})))),
      '"a" → scope → "a"',
    ],
    [
      'an actor asking itself inside a pipeline',
      (self = runner('a')) => self.ask(() => pipeline([1]).forEach(() => self.ask(() => {}))),
      '"a" → "a"',
    ],
  ])('is rejected for %s', async (_, start, cycle) => {
    expect(await cycleOf(start())).toBe(cycle);
  });

  it('is rejected when two mutexes are taken in opposite orders', async () => {
    const [left, right] = [new Mutex({ name: 'left' }), new Mutex({ name: 'right' })];
    const first = left.run(() => flush().then(() => right.run(() => 'done')));
    const second = right.run(() => flush().then(() => left.run(() => {})));
    expect([await cycleOf(second), await first]).toEqual(['"left" → "right" → "left"', 'done']);
  });

  it('is rejected when a read inside a read is queued behind a writer', async () => {
    const lock = new ReadWriteLock(a);
    const read = lock.read(() => flush().then(() => lock.read(() => {})));
    await Promise.all([lock.write(() => {}), cycleOf(read)]);
  });

  it('is rejected only once every holder of a semaphore needs another permit', async () => {
    const semaphore = new Semaphore(2, a);
    const [first, second] = range(2).map((n) =>
      semaphore.run(() => sleep(n + 1).then(() => semaphore.run(() => 'done'))),
    );
    const cycle = cycleOf(second!);
    await advance(2);
    expect([await cycle, await first]).toEqual(['"a" → "a"', 'done']);
  });

  it('is rejected when a factory or a disposer calls its own actor', async () => {
    const supervised = supervise(
      async (): Promise<{ ping(): void }> => (await supervised.ping(), { ping() {} }),
      { maxRestarts: 0, ...a },
    );
    expect(await cycleOf(controlOf(supervised).completion)).toBe('"a" → "a"');
    const map = new ActorMap(
      () => ({ ping() {}, [Symbol.asyncDispose]: (): Promise<void> => map.get(1).ping() }),
      a,
    );
    await map.get(1).ping();
    expect(await cycleOf(controlOf(map.get(1)).stop())).toBe('"a"[1] → "a"[1] → "a"[1]');
  });
});

describe('no deadlock is reported for', () => {
  it('a tell that has room, or a stop that is not awaited', async () => {
    const self = runner('a');
    const told = vi.fn();
    const unhandled = await unhandledDuring(() =>
      self.ask(() => self.tell(told).then(() => void self.stop())),
    );
    await self.completion;
    expect([told.mock.calls.length, unhandled]).toEqual([1, []]);
  });

  it('calls that go on after their handler has returned', async () => {
    const [self, other] = [runner('a'), runner('b')];
    const late: Promise<unknown>[] = [];
    await self.ask(() => {
      late.push(
        sleep(1).then(() => self.ask(() => 'timer')),
        other.ask(() => sleep(1).then(() => self.ask(() => 'other'))),
      );
    });
    track(self.ask(() => sleep(5)));
    await advance(5);
    expect(await Promise.all(late)).toEqual(['timer', 'other']);
  });

  it('an actor that gets a tell and then asks the sender', async () => {
    const [self, other] = [runner('a'), runner('b')];
    const answered = gate<unknown>();
    await self.ask(() =>
      other.tell(() => self.ask(() => 'back').then(answered.open, answered.fail)).then(flush),
    );
    expect(await answered.promise).toBe('back');
  });

  it('a task that enqueues another on its own queue', async () => {
    const queue = new TaskQueue();
    const { result } = await queue.run(() => queue.enqueue(() => 'next'));
    expect(await result).toBe('next');
  });

  it.each(range(3, 1))('work that runs %i microtasks after an async handler has returned', async (count) => {
    const self = runner('a');
    let late;
    await self.ask(async () => void (late = microtasks(count).then(() => self.ask(() => 'late'))));
    await late;
    await self.ask(async () => queueMicrotask(() => (late = self.ask(() => 'late'))));
    expect(await late).toBe('late');
  });

  it('an onError that asks the sender of the failed message', async () => {
    let noted;
    const [self, other] = [runner('a'), runner('b', { onError: () => (noted = self.ask(() => 'noted')) })];
    await self.ask(() => other.tell(() => Promise.reject('why')).then(flush));
    expect(await noted).toBe('noted');
  });

  it('a wait that has timed out', async () => {
    const [self, other] = [runner('a'), runner('b')];
    const answered = gate<unknown>();
    const askBack = () => sleep(10).then(() => self.ask(() => 'back').then(answered.open, answered.fail));
    track(self.ask(() => other.ask(askBack, { timeout: 5 }).catch(() => sleep(20))));
    await advance(30);
    expect(await answered.promise).toBe('back');
  });

  it('parallel runs on one mutex, or nested runs on a semaphore with a spare permit', async () => {
    const [mutex, semaphore] = [new Mutex(), new Semaphore(2)];
    await runner('a').ask(() => Promise.all(range(3).map(() => mutex.run(flush))));
    const other = semaphore.run(flush);
    expect(await semaphore.run(() => semaphore.run(() => 'nested'))).toBe('nested');
    await other;
  });
});

describe("an actor's timer, task or concurrent call", () => {
  const puppet = (name: string) => actor((context) => new Puppet(context), { name, concurrent: ['other'] });

  it('does not count as a wait of the call that started it', async () => {
    const [a, b] = [puppet('a'), puppet('b')];
    const results: string[] = [];
    const callBoth = () => b.run(() => sleep(1)).then(() => a.run(() => results.push('task')));
    track(
      a.run(
        ({ spawn }) => (void spawn(callBoth), void spawn(() => a.run(() => results.push('self'))), sleep(10)),
      ),
    );
    track(b.run(({ after }) => (after(1, () => results.push('timer')), a.run(() => {}))));
    track(a.other(() => a.run(() => results.push('concurrent'))));
    await advance(20);
    expect(results.sort()).toEqual(['concurrent', 'self', 'task', 'timer']);
  });

  it.each([
    ['a timer that calls its own actor', ({ after, self }, run) => after(0, () => run(self.run(() => {})))],
    [
      "a task that awaits its own actor's stop",
      ({ spawn, self }, run) => void spawn(() => run(controlOf(self).stop())),
    ],
  ])('is reported as a deadlock for %s', async (_, start) => {
    let error;
    await puppet('a').run((context) =>
      start(context as never, (call) => call.catch((thrown) => (error = thrown))),
    );
    await advance(0);
    expect(error.message).toMatch(/^deadlock: "a" → "a"/);
  });
});

describe('dump', () => {
  it('lists each blocked wait with its state, age and call site', async () => {
    const jobs = new Channel({ name: 'jobs', capacity: 2 });
    const takeJob = () => jobs.receive();
    track(runner('worker').ask(takeJob));
    await advance(1500);
    expect(dump().split('\n')).toEqual([
      '2 blocked waits:',
      '  ask on "worker" (busy, mailbox 0/1024 full, 0 waiting), for 1500 ms',
      expect.stringMatching(/^ {4}at .*diagnostics\.test\.ts:\d+:\d+\)?$/),
      '  receive on "jobs" (0/2 full, 1 receiver waiting), for 1500 ms, from "worker"',
      expect.stringMatching(/^ {4}at takeJob \(/),
    ]);
  });

  it.each<[string, () => any]>([
    ['Mutex', () => new Mutex({ name: 'db' })],
    ['Pool', () => new Pool(() => ({}), { name: 'db', max: 1 })],
  ])('lists the acquire or run that holds a %s for which a caller waits', async (_, make) => {
    const lock = make();
    const holders = () => dump().split('Holders:\n')[1]?.split('\n');
    const takeFirst = () => lock.acquire();
    const permit = await runner('worker').ask(takeFirst);
    expect(holders()).toBeUndefined();
    const runSecond = () => lock.run(() => sleep(50));
    const takeThird = () => lock.acquire();
    for (const call of [runSecond, takeThird, takeThird]) track(call());
    await advance(20);
    expect(holders()).toEqual([
      '  "db" is held by acquire, for 20 ms, from "worker"',
      expect.stringContaining('at takeFirst'),
    ]);
    (permit as Disposable)[Symbol.dispose]();
    await advance(30);
    expect(holders()).toEqual(['  "db" is held by run, for 30 ms', expect.stringContaining('at runSecond')]);
    await advance(25);
    expect(holders()).toEqual([
      '  "db" is held by acquire, for 5 ms',
      expect.stringContaining('at takeThird'),
    ]);
  });

  it('works until the last handle of enableDiagnostics is disposed', async () => {
    const second = enableDiagnostics();
    for (const _ of range(2)) diagnostics[Symbol.dispose]();
    expect(dump()).toBe('0 blocked waits.');
    second[Symbol.dispose]();
    const self = runner('a');
    const stuck = track(self.ask(() => self.ask(() => {})));
    await flush();
    expect([dump(), stuck.status]).toEqual([expect.stringMatching(/^Diagnostics are off/), 'pending']);
  });
});

it.each([
  ['SingleFlight', () => new SingleFlight<string, void>()],
  ['Debouncer', () => new Debouncer<string, void>()],
])('finds a cycle through the task of a %s', async (_, make) => {
  const [shared, mutex] = [make(), new Mutex()];
  const result = track(mutex.run(() => shared.run('key', () => mutex.run(() => {}))));
  await advance(0);
  expect(result.error).toBeInstanceOf(DeadlockError);
});
