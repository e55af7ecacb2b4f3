import {
  AsyncEvent,
  AsyncLazy,
  Deferred,
  Mutex,
  PauseTokenSource,
  ReadWriteLock,
  Semaphore,
} from '../../millrace.js';
import { disposal, readers, waiting } from '../operations.js';
import { finishAll, finishOne, held, nothing, occupied } from '../tasks.js';

async function paused() {
  const source = new PauseTokenSource();
  await source.pause();
  return source;
}

export default [
  {
    of: 'waiters for a Semaphore',
    make: () => occupied(new Semaphore(1)),
    size: waiting,
    waits: {
      'Semaphore.run': (semaphore, options) => semaphore.run(held, options),
      'Semaphore.acquire': (semaphore, options) => semaphore.acquire(options),
    },
    reads: readers('Semaphore', 'available', 'tryAcquire'),
    serves: {
      'Semaphore.run, finish one': finishOne,
    },
    sweeps: disposal('Semaphore'),
  },
  {
    of: 'permits that are held',
    make: () => new Semaphore(1e6),
    size: (semaphore) => semaphore.stats().held,
    adds: { 'Semaphore.tryAcquire': (semaphore) => semaphore.tryAcquire() },
    serves: {
      'Permit.release': (_, __, permit) => permit.release(),
      'Permit[dispose]': (_, __, permit) => permit[Symbol.dispose](),
    },
  },
  {
    of: 'waiters for a Mutex',
    make: () => occupied(new Mutex()),
    size: waiting,
    waits: {
      'Mutex.run': (mutex, options) => mutex.run(held, options),
      'Mutex.acquire': (mutex, options) => mutex.acquire(options),
    },
    reads: readers('Mutex', 'tryAcquire'),
    serves: { 'Mutex.run, finish one': finishOne },
    sweeps: disposal('Mutex'),
  },
  {
    of: 'writers',
    make: () => occupied(new ReadWriteLock(), 'write'),
    size: waiting,
    waits: { 'ReadWriteLock.write': (lock, options) => lock.write(held, options) },
    serves: { 'ReadWriteLock.write, finish one': finishOne },
    sweeps: disposal('ReadWriteLock'),
  },
  {
    of: 'readers behind a writer',
    make: () => occupied(new ReadWriteLock(), 'write'),
    waits: { 'ReadWriteLock.read': (lock, options) => lock.read(nothing, options) },
    sweeps: { 'ReadWriteLock.read, admit all': finishOne },
  },
  {
    of: 'waiters for an AsyncEvent',
    make: () => new AsyncEvent(),
    waits: { 'AsyncEvent.wait': (event, options) => event.wait(options) },
    reads: readers('AsyncEvent', 'isSet', 'reset'),
    sweeps: { 'AsyncEvent.set': (event) => event.set() },
  },
  {
    of: 'waiters for a Deferred',
    make: () => new Deferred(),
    adds: { 'Deferred.promise': (deferred) => deferred.promise },
    reads: readers('Deferred', 'settled'),
    sweeps: {
      'Deferred.resolve': (deferred) => deferred.resolve(),
      'Deferred.reject': (deferred) => deferred.reject('failed'),
    },
  },
  {
    of: 'waiters for an AsyncLazy',
    make: () => new AsyncLazy(held),
    waits: { 'AsyncLazy.get': (lazy, options) => lazy.get(options) },
    reads: readers('AsyncLazy', 'state'),
    steps: {
      'AsyncLazy.reset'(lazy) {
        const reset = lazy.reset();
        finishOne();
        return reset;
      },
    },
    sweeps: {
      'AsyncLazy.get, serve all': finishAll,
      'AsyncLazy[asyncDispose]': (lazy) => lazy[Symbol.asyncDispose](),
    },
  },
  {
    of: 'calls that a pause holds',
    make: paused,
    size: waiting,
    waits: {
      'PauseToken.run': ({ token }, options) => token.run(nothing, options),
      'PauseToken.waitWhilePaused': ({ token }, options) => token.waitWhilePaused(options),
    },
    reads: {
      ...readers('PauseTokenSource', 'token', 'isPauseRequested', 'isPaused'),
      'PauseToken.isPauseRequested': ({ token }) => token.isPauseRequested,
      'PauseToken.isPaused': ({ token }) => token.isPaused,
    },
    sweeps: { 'PauseTokenSource.resume': (source) => source.resume() },
  },
  {
    of: 'callers of pause',
    make() {
      const source = new PauseTokenSource();
      occupied(source.token);
      return source;
    },
    waits: { 'PauseTokenSource.pause': (source, options) => source.pause(options) },
    sweeps: { 'PauseTokenSource.pause, serve all': finishOne },
  },
  {
    of: 'parked workers',
    make(count) {
      const source = new PauseTokenSource();
      const workers = [];
      for (let i = 0; i < count; i++) void source.token.run((worker) => workers.push(worker) && held());
      void source.pause();
      return { source, workers };
    },
    waits: {
      'PauseWorker.pauseIfRequested': ({ workers }, options, i) =>
        workers[i % workers.length].pauseIfRequested(options),
    },
    sweeps: { 'PauseTokenSource.resume': ({ source }) => source.resume() },
  },
];
