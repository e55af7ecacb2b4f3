import {
  CircuitBreaker,
  DeadlockError,
  KeyedLimiter,
  PauseTokenSource,
  pipeline,
  RateLimiter,
  retry,
  StoppedError,
} from 'millrace';
import { dump, enableDiagnostics } from 'millrace/debug';
import { afterEach, beforeEach, describe, expect, it } from 'vitest';
import { advance, flush, gate, throws, track, useFakeTime } from '../support/async.js';
import { failureOf } from '../support/explore.js';

const name = 'api';
const rate = { limit: 1, interval: 1000 };
const task = () => {};
const hang = () => gate().promise;
const limiter = (more = {}) => new RateLimiter({ name, ...rate, ...more });
const keyed = (more = {}) => new KeyedLimiter({ name, ...more });
const disposed = <T extends Disposable>(one: T) => (one[Symbol.dispose](), one);
const spent = (one: RateLimiter) => (one.tryAcquire(), one);
const busy = (one: KeyedLimiter, work: () => unknown = hang) => (track(one.run('a', work)), one);

type Case = [string, () => Promise<unknown>];

describe('a timeout says what the call waited for', () => {
  useFakeTime();
  const timeout = 5;

  it.each<Case>([
    [
      'run on CircuitBreaker timed out after 5 ms (closed)',
      () => new CircuitBreaker().run(hang, { timeout }),
    ],
    [
      'run on "api" timed out after 5 ms (1/1 used in 1000 ms, 0 waiting)',
      () => limiter().run(hang, { timeout }),
    ],
    [
      'run on "api" timed out after 5 ms (1/1 used of its burst, 1 waiting)',
      () => spent(limiter({ burst: 1 })).run(task, { timeout }),
    ],
    [
      'run on "api" timed out after 5 ms (key "a": 1/1 running, 1 waiting)',
      () => busy(keyed()).run('a', task, { timeout }),
    ],
    [
      'run on "api" timed out after 0 ms (key "a": 1/1 running, 0 waiting)',
      () => busy(keyed()).run('a', task, { timeout: 0 }),
    ],
    [
      'run on "api" timed out after 5 ms (key "a": 0/1 running, 1 waiting, held up by its rate)',
      () => busy(keyed({ rate }), task).run('a', task, { timeout }),
    ],
  ])('%s', async (message, call) => {
    const result = track(call());
    await advance(timeout);
    expect(result.error.message).toBe(message);
  });
});

describe('a disposed limiter names the call that it refuses', () => {
  it.each<[string, ...Case]>([
    ['RateLimiter.run', 'run', () => disposed(limiter()).run(task)],
    ['retry', 'acquire', () => retry(task, { rateLimiter: disposed(limiter()) })],
    ['KeyedLimiter.run', 'run', () => disposed(keyed()).run('a', task)],
    ['a stage', 'run', () => pipeline([1]).forEach(task, { key: String, perKey: disposed(keyed()) })],
    [
      'a waiter for a key',
      'run',
      () => {
        using hosts = busy(keyed());
        return hosts.run('a', task);
      },
    ],
  ])('%s', (_, operation, call) =>
    expect(call()).rejects.toEqual(new StoppedError(`${operation} on "api" failed because it was disposed`)),
  );
});

describe("explore's timeline names a call that had no need to wait", () => {
  const signal = AbortSignal.abort();

  it.each<[string, ...Case]>([
    ['a refused acquire', 'acquire on "api"', () => limiter().acquire({ signal })],
    ['a refused run', 'run on "api"', () => limiter().run(task, { signal })],
    ['an empty acquireAll', 'acquireAll on RateLimiter', () => RateLimiter.acquireAll([])],
    ['a refused acquireAll', 'acquireAll on RateLimiter', () => RateLimiter.acquireAll([], { signal })],
    ['a retry whose rate is free', 'acquire on "api"', () => retry(task, { rateLimiter: limiter() })],
    ['a refused call to a breaker', 'run on "api"', () => new CircuitBreaker({ name }).run(task, { signal })],
    ['a refused call for a key', 'run on "api"', () => keyed().run('a', task, { signal })],
    ['a call for a key, once disposed', 'run on "api"', () => disposed(keyed()).run('a', task)],
    ['a call for a busy key', 'run on "api"', () => busy(keyed()).run('a', task, { timeout: 0 })],
  ])('%s', async (_, row, call) => {
    const { message } = await failureOf(() => call().finally(throws(new Error('the end'))), { runs: 1 });
    expect(message).toContain(`. ${row} resumes`);
  });
});

describe('diagnostics', () => {
  useFakeTime();
  let diagnostics: Disposable;
  beforeEach(() => void (diagnostics = enableDiagnostics()));
  afterEach(() => diagnostics[Symbol.dispose]());

  it("list a retry's wait for its rate, and then for a pause", async () => {
    const source = new PauseTokenSource({ name: 'deploy' });
    const rateLimiter = spent(limiter());
    const run = pipeline([1], { pause: source.token }).forEach(task, { rateLimiter, retry: { attempts: 2 } });
    await flush();
    expect(dump()).toContain('  acquire on "api" (1/1 used in 1000 ms, 1 waiting), for 0 ms');
    await source.pause();
    await advance(1000);
    expect(dump()).toContain('  waitWhilePaused on "deploy"');
    source.resume();
    await run;
  });

  it.each([{}, { concurrency: 2, total: 1 }, { concurrency: 1, total: 2 }])(
    'report a task that waits for its own key, under %o',
    async (options) => {
      const hosts = keyed(options);
      const result = track(hosts.run('a', () => hosts.run('a', task)));
      await advance(0);
      expect(result.error).toBeInstanceOf(DeadlockError);
    },
  );

  it('report no deadlock while another task of the key can make room', async () => {
    const other = gate();
    const hosts = busy(keyed({ concurrency: 2 }), () => other.promise);
    const result = track(hosts.run('a', () => hosts.run('a', () => 'inner')));
    await advance(0);
    other.open();
    await flush();
    expect(result.value).toBe('inner');
  });
});
