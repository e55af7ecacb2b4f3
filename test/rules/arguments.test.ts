import {
  ActiveObject,
  ActorMap,
  Channel,
  Debouncer,
  firstSuccess,
  PauseTokenSource,
  pipeline,
  retry,
  supervise,
  TaskQueue,
  waitUntil,
  Watch,
} from 'millrace';
import { expect, it, vi } from 'vitest';
import { throws } from '../support/async.js';

it("gives none of the user's functions an internal object as `this`", async () => {
  const spy = vi.fn(() => true);
  await new PauseTokenSource().token.run(spy);
  await new ActiveObject(spy).ask(0);
  await new TaskQueue().run(spy);
  await pipeline([1]).forEach(spy, { key: spy });
  const ref = supervise(() => ({ crash: throws('why'), ping() {} }), { restartOn: spy, onRestart: spy });
  await Promise.allSettled([ref.crash(), ref.ping()]);
  expect(spy.mock.contexts).toEqual(Array(7).fill(undefined));
});

it('gives no `this` to the functions of a Watch, a Debouncer or firstSuccess', async () => {
  const spy = vi.fn(() => false);
  const watch = new Watch(0, { equals: spy });
  watch.subscribe(spy);
  watch.set(1);
  await watch.until(spy, { timeout: 0 }).catch(() => {});
  await new Debouncer().run('key', spy);
  await firstSuccess([async () => true, spy], { onDrop: spy });
  expect(spy.mock.contexts).toEqual(Array(6).fill(undefined));
});

it.each<[string, (options) => unknown]>([
  ['capacity', (options) => new Channel(options)],
  ['capacity', (options) => new ActiveObject(() => {}, options)],
  ['gracePeriod', (options) => new ActiveObject(() => {}).stop(options)],
  ['concurrency', (options) => new TaskQueue(options)],
  ['priority', (options) => new TaskQueue().run(() => {}, options)],
  ['timeout', (options) => pipeline([]).map(() => {}, options)],
  ['attempts', (options) => retry(() => {}, options)],
  ['backoff', (options) => retry(() => {}, options)],
  ['interval', (options) => waitUntil(() => true, options)],
  ['delay', (options) => new Debouncer(options)],
  ['maxDelay', (options) => new Debouncer(options)],
  ['interrupt', (options) => new Debouncer(options)],
  ['stagger', (options) => firstSuccess([], options)],
  ['onDrop', (options) => firstSuccess([], options)],
  ['equals', (options) => new Watch(0, options)],
  ['within', (options) => supervise(() => ({}), options)],
  ['idleTimeout', (options) => new ActorMap(() => ({}), options)],
])('refuses a null %s, and does not use the default', async (name, use) => {
  await expect(async () => use({ [name]: null })).rejects.toThrow(
    new RegExp(`^${name} must be .*, got null$`),
  );
});

it('refuses a controller that is given in place of its signal', async () => {
  await expect(new Channel().receive({ signal: new AbortController() as never })).rejects.toThrow(
    new TypeError('signal must be an AbortSignal, got an AbortController: pass its signal'),
  );
});
