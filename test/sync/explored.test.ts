import { AsyncEvent, AsyncLazy, PauseTokenSource, Semaphore } from 'millrace';
import { explore } from 'millrace/testing';
import { expect, it } from 'vitest';
import { throws } from '../support/async.js';

const a = { name: 'a' };
const aborted = { signal: AbortSignal.abort('stop') };

function setEvent() {
  const event = new AsyncEvent(a);
  event.set();
  return event;
}

async function after(first: 'get' | typeof Symbol.asyncDispose, factory: () => unknown = () => 1) {
  const lazy = new AsyncLazy(factory, { ...a, cacheFailure: true });
  await lazy[first]().catch(() => {});
  return lazy;
}

it.each<[string, string, () => Promise<unknown>]>([
  ['acquire', 'a permit is free', () => new Semaphore(1, a).acquire()],
  ['acquire', 'it is refused', () => new Semaphore(1, a).acquire(aborted)],
  ['wait', 'the event is set', () => setEvent().wait()],
  ['wait', 'it is refused', () => setEvent().wait(aborted)],
  ['get', 'it is refused', () => new AsyncLazy(() => 1, a).get(aborted)],
  ['get', 'the value is ready', async () => (await after('get')).get()],
  ['get', 'a failure is kept', async () => (await after('get', throws('why'))).get()],
  ['get', 'the lazy is disposed', async () => (await after(Symbol.asyncDispose)).get()],
  ['reset', 'the lazy is disposed', async () => (await after(Symbol.asyncDispose)).reset()],
  ['pause', 'no work runs', () => new PauseTokenSource(a).pause()],
  ['pause', 'it is refused', () => new PauseTokenSource(a).pause(aborted)],
  ['run', 'no pause is requested', () => new PauseTokenSource(a).token.run(() => {})],
  ['run', 'it is refused', () => new PauseTokenSource(a).token.run(() => {}, aborted)],
  ['waitWhilePaused', 'no pause is requested', () => new PauseTokenSource(a).token.waitWhilePaused()],
])("names %s in explore's timeline when %s", async (verb, _, call) => {
  const failure = await explore(() => call().finally(throws(new Error('planted'))), { seed: 1 }).catch(
    (error) => error,
  );
  expect(failure.message.match(/(?<=\d\. ).* resumes/g).at(-1)).toBe(`${verb} on "a" resumes`);
});
