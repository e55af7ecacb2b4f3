import {
  Channel,
  KeyedLimiter,
  mapAll,
  PauseTokenSource,
  pipeline,
  RateLimiter,
  Semaphore,
  sleep,
  type StageContext,
  type StageOptions,
  TimeoutError,
} from 'millrace';
import { describe, expect, it, vi } from 'vitest';
import { flush } from '../support/async.js';

const same = (item: number) => item;

/** An `acquire` that writes each call and each disposal to `log`. */
const logging =
  (log: string[]) =>
  (item: number, { index }: StageContext) => {
    log.push(`acquire ${item} at ${index}`);
    return { [Symbol.dispose]: () => void log.push(`dispose ${item}`) };
  };

describe("a stage's acquire", () => {
  it.each<[string, (fn: (item: number) => unknown, options: StageOptions<number>) => Promise<unknown>]>([
    ['map', (fn, options) => pipeline([7, 8]).map(fn, options).toArray()],
    ['filter', (fn, options) => pipeline([7, 8]).filter(fn, options).toArray()],
    ['tap', (fn, options) => pipeline([7, 8]).tap(fn, options).toArray()],
    ['expand', (fn, options) => pipeline([7, 8]).expand(fn, options).toArray()],
    ['forEach', (fn, options) => pipeline([7, 8]).forEach(fn, options)],
    ['mapAll', (fn, options) => mapAll([7, 8], fn, options)],
  ])('surrounds each call of %s', async (_, run) => {
    const log: string[] = [];
    await run((item) => log.push(`call ${item}`), { acquire: logging(log) });
    expect(log).toEqual(['acquire 7 at 0', 'call 7', 'dispose 7', 'acquire 8 at 1', 'call 8', 'dispose 8']);
  });

  it('surrounds every attempt, including the first', async () => {
    const log: string[] = [];
    const fn = vi.fn(same).mockRejectedValueOnce(new Error('once'));
    await pipeline([7]).forEach(fn, { retry: { backoff: 0 }, acquire: logging(log) });
    expect(log).toEqual(['acquire 7 at 0', 'dispose 7', 'acquire 7 at 0', 'dispose 7']);
  });

  it('adds no retries of its own', async () => {
    const fn = vi.fn(same).mockRejectedValue(new Error('always'));
    await expect(pipeline([7]).forEach(fn, { acquire: () => {} })).rejects.toThrow('always');
    expect(fn).toHaveBeenCalledTimes(1);
  });

  it('shares a limit between pipelines', async () => {
    const shared = new Semaphore(2);
    let [running, most] = [0, 0];
    const work = async () => {
      most = Math.max(most, ++running);
      await sleep(1);
      running--;
    };
    const run = () =>
      mapAll([1, 2, 3, 4], work, { concurrency: 4, acquire: (_, { signal }) => shared.acquire({ signal }) });
    await Promise.all([run(), run()]);
    expect(most).toBe(2);
  });

  it("fails only its own item when it throws, and frees that item's key", async () => {
    const perKey = new KeyedLimiter();
    const onError = vi.fn();
    const error = new Error('no limit to be had');
    const acquire = (item: number) => (item === 1 ? Promise.reject(error) : undefined);
    const results = await mapAll([1, 2], same, {
      concurrency: 2,
      key: () => 'key',
      perKey,
      acquire,
      onError,
    });
    expect(results).toEqual([2]);
    expect(onError.mock.calls).toEqual([[error, 1]]);
    expect(perKey.stats().running).toBe(0);
  });

  it('is not called during a pause', async () => {
    const source = new PauseTokenSource();
    const acquire = vi.fn();
    await source.pause();
    const results = mapAll([1], same, { pause: source.token, acquire });
    await sleep(5);
    expect(acquire).not.toHaveBeenCalled();
    source.resume();
    expect(await results).toEqual([1]);
  });

  it('gives back what it gets during a pause, and is called again after the resume', async () => {
    const source = new PauseTokenSource();
    const shared = new Semaphore(1);
    const held = await shared.acquire();
    const acquire = vi.fn(() => shared.acquire());
    const results = mapAll([1], (item) => [item, shared.stats().held], { pause: source.token, acquire });
    await flush();
    await source.pause();
    held.release();
    await flush();
    expect([shared.stats().held, acquire.mock.calls.length]).toEqual([0, 1]);
    source.resume();
    expect([await results, acquire.mock.calls.length]).toEqual([[[1, 1]], 2]);
  });

  it('gives back what it holds if a pause begins while the item waits for its rate', async () => {
    const source = new PauseTokenSource();
    const shared = new Semaphore(1);
    const rateLimiter = new RateLimiter({ limit: 1, interval: 60_000 });
    await rateLimiter.acquire();
    const results = mapAll([1], same, { pause: source.token, rateLimiter, acquire: () => shared.acquire() });
    await flush();
    await source.pause();
    rateLimiter.refund(1);
    await flush();
    expect(shared.stats().held).toBe(0);
    source.resume();
    expect(await results).toEqual([1]);
  });

  it('does not save up a rate during a pause', async () => {
    const source = new PauseTokenSource();
    const grants = new Channel<void>();
    const fn = vi.fn(same);
    const results = mapAll([1, 2], fn, {
      concurrency: 2,
      pause: source.token,
      acquire: () => grants.receive(),
    });
    await flush();
    await source.pause();
    await Promise.all([grants.send(), grants.send()]);
    await flush();
    source.resume();
    await flush();
    expect(fn).not.toHaveBeenCalled();
    await Promise.all([grants.send(), grants.send()]);
    expect(await results).toEqual([1, 2]);
  });

  it('ends its wait when the run is aborted, and the item goes to onDrop', async () => {
    const controller = new AbortController();
    const [fn, onDrop] = [vi.fn(same), vi.fn()];
    const reason = new Error('stop');
    const acquire = (_: number, { signal }: StageContext) => {
      queueMicrotask(() => controller.abort(reason));
      return sleep(Infinity, { signal });
    };
    await expect(mapAll([7], fn, { signal: controller.signal, onDrop, acquire })).rejects.toBe(reason);
    expect(fn).not.toHaveBeenCalled();
    expect(onDrop.mock.calls.map(([item]) => item)).toEqual([7]);
  });

  it("counts towards the stage's timeout, and not towards attemptTimeout", async () => {
    const stage = (options: StageOptions<number>) => pipeline([7]).map(same, options).toArray();
    await expect(
      stage({ timeout: 5, acquire: (_, { signal }) => sleep(Infinity, { signal }) }),
    ).rejects.toThrow(TimeoutError);
    expect(await stage({ retry: { attempts: 1, attemptTimeout: 5 }, acquire: () => sleep(20) })).toEqual([7]);
  });

  it('is refused in flatMap, inside retry, and when it is not a function', () => {
    const items = pipeline([1]);
    const acquire = () => {};
    expect(() => items.flatMap(() => [], { acquire })).toThrow('acquire cannot be given to flatMap');
    expect(() => items.map(same, { retry: { acquire } as never })).toThrow('give acquire to the stage');
    expect(() => items.map(same, { acquire: 1 as never })).toThrow('acquire must be a function');
  });
});
