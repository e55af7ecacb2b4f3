import { AsyncEvent, Deferred, Mutex, ReadWriteLock } from 'millrace';
import { describe, expect, it } from 'vitest';
import { advance, flush, gate, track, unhandledDuring, useFakeTime } from '../support/async.js';

useFakeTime();

it('Mutex has one holder, and names itself in a timeout', async () => {
  const mutex = new Mutex();
  expect(mutex.stats()).toEqual({ locked: false, waiting: 0, refused: 0 });
  using _permit = await mutex.acquire();
  expect([mutex.tryAcquire(), mutex.stats().locked]).toEqual([undefined, true]);
  await expect(mutex.run(() => {}, { timeout: 0 })).rejects.toThrow(
    'run on Mutex timed out after 0 ms (1/1 held, 0 waiting)',
  );
});

describe('ReadWriteLock', () => {
  it('shares reads, and starves neither side', async () => {
    const lock = new ReadWriteLock();
    const gates = ['read', 'read', 'write', 'read', 'read', 'write'].map((verb) => {
      const work = gate();
      track(lock[verb](() => work.promise));
      return work;
    });
    const states: unknown[] = [];
    for (const work of gates) {
      await flush();
      const { readers, writing, waiting } = lock.stats();
      states.push([readers, writing, waiting]);
      work.open();
    }
    expect(states).toEqual([
      [2, false, 4],
      [1, false, 4],
      [0, true, 3],
      [2, false, 1],
      [1, false, 1],
      [0, true, 0],
    ]);
  });

  it('lets readers in when the writer ahead of them gives up', async () => {
    const lock = new ReadWriteLock();
    track(lock.read(() => gate().promise));
    const [write, read] = [track(lock.write(() => {}, { timeout: 5 })), track(lock.read(() => 'read'))];
    await advance(5);
    expect([write.error.message, read.value]).toEqual([
      'write on ReadWriteLock timed out after 5 ms (held by 1 reader, 2 waiting)',
      'read',
    ]);
  });

  it('names a writer in a timeout', async () => {
    const lock = new ReadWriteLock();
    await expect(lock.write(() => lock.read(() => {}, { timeout: 0 }))).rejects.toThrow(
      'read on ReadWriteLock timed out after 0 ms (held by a writer, 0 waiting)',
    );
  });
});

it('AsyncEvent releases its waiters even if it is reset at once', async () => {
  const event = new AsyncEvent();
  const before = track(event.wait());
  event.set();
  expect([event.isSet, event.stats()]).toEqual([true, { isSet: true, waiting: 0 }]);
  event.reset();
  const after = track(event.wait({ timeout: 5 }));
  await advance(5);
  expect([event.isSet, before.status]).toEqual([false, 'resolved']);
  expect(after.error.message).toBe('wait on AsyncEvent timed out after 5 ms (not set, 1 waiting)');
});

describe('Deferred', () => {
  it('keeps its first outcome', async () => {
    const deferred = new Deferred<number>();
    const { resolve, reject } = deferred;
    expect(deferred.settled).toBe(false);
    resolve(0);
    expect(deferred.settled).toBe(true);
    reject('late');
    expect(await deferred.promise).toBe(0);
  });

  it('can be rejected before anyone waits', async () => {
    const deferred = new Deferred();
    expect(await unhandledDuring(() => deferred.reject('why'))).toEqual([]);
    expect(deferred.settled).toBe(true);
    await expect(deferred.promise).rejects.toBe('why');
    expect(() => new Deferred({ name: 1 as never })).toThrow(TypeError);
  });
});
