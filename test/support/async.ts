import { getEventListeners } from 'node:events';
import { scheduler } from 'node:timers/promises';
import { setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';
import { Channel, sleep } from 'millrace';
import { afterEach, beforeEach, it, vi } from 'vitest';

/** Every test of the calling file runs on fake timers. */
export function useFakeTime() {
  beforeEach(() => void vi.useFakeTimers());
  afterEach(() => void vi.useRealTimers());
}

/**
 * Declares a test that makes many thousands of operations, or collects garbage for every export. Mutation
 * testing skips these tests, or each surviving mutant would take a minute.
 */
export const itAtScale = it.skipIf(process.env.MUTATION_TESTING);

/** Lets everything that is ready run. No time passes. */
export async function flush() {
  for (let turn = 0; turn < 3; turn++) await scheduler.yield();
}

export async function advance(ms: number) {
  await vi.advanceTimersByTimeAsync(ms);
  await flush();
}

export async function microtasks(count: number) {
  for (let done = 0; done < count; done++) await Promise.resolve();
}

export interface Tracked<T = any> {
  status: 'pending' | 'resolved' | 'rejected';
  value?: T;
  error?: any;
}

/** A promise's state, readable without waiting for it. */
export function track<T>(promise: PromiseLike<T>): Tracked<T> {
  const state: Tracked<T> = { status: 'pending' };
  promise.then(
    (value) => Object.assign(state, { status: 'resolved', value }),
    (error) => Object.assign(state, { status: 'rejected', error }),
  );
  return state;
}

export function gate<T = void>() {
  let open!: (value: T) => void;
  let fail!: (error: unknown) => void;
  const promise = new Promise<T>((resolve, reject) => ([open, fail] = [resolve, reject]));
  return { promise, open, fail };
}

/** A function whose calls each stay in progress until the test ends them. It ignores its signal. */
export function manual<I = any>() {
  const calls: { input: I; signal: AbortSignal; open(value?: unknown): void; fail(error: unknown): void }[] =
    [];
  const fn = (input: I, { signal }: { signal: AbortSignal }): Promise<any> => {
    const { promise, open, fail } = gate<unknown>();
    calls.push({ input, signal, open, fail });
    return promise;
  };
  return { fn, calls, inputs: () => calls.map((call) => call.input) };
}

/** A task that runs until its signal aborts, and then rejects with the signal's reason. */
export const untilAborted = ({ signal }) => sleep(Infinity, { signal });

/** An `onError` that records the errors that it gets. */
export function errorLog() {
  const errors: unknown[] = [];
  return { errors, onError: (error: unknown) => void errors.push(error) };
}

/** How many real timers are keeping the process alive. */
export const liveTimers = () => process.getActiveResourcesInfo().filter((type) => type === 'Timeout').length;

export const listenersOn = (signal: AbortSignal) => getEventListeners(signal, 'abort').length;

export const range = (count: number, from = 0) => Array.from({ length: count }, (_, index) => from + index);

export const FALSY = [undefined, null, 0, '', false, NaN];

export const throws = (error: unknown) => (): never => {
  throw error;
};

/** The unhandled rejections that `action` causes. */
export async function unhandledDuring(action: () => unknown) {
  const seen: unknown[] = [];
  const original = process.listeners('unhandledRejection');
  process.removeAllListeners('unhandledRejection').on('unhandledRejection', (error) => seen.push(error));
  try {
    await action();
    await flush();
  } finally {
    process.removeAllListeners('unhandledRejection');
    for (const listener of original) process.on('unhandledRejection', listener);
  }
  return seen;
}

/** Whether the object that `use` is given can be collected once `use` is done. */
export async function isReleased(use: (item: object) => unknown) {
  const weak = await (async () => {
    const item = {};
    await use(item);
    return new WeakRef(item);
  })();
  // The optimising compiler may hold the object for a moment.
  await collectGarbage(() => weak.deref() === undefined);
  return weak.deref() === undefined;
}

let gc: (() => void) | undefined;

/**
 * Collects garbage until `enough` returns true, up to ten times. An object that a finalizer releases needs
 * another collection.
 */
export async function collectGarbage(enough = () => true) {
  setFlagsFromString('--expose-gc');
  gc ??= runInNewContext('gc') as () => void;
  for (let round = 0; round < 10; round++) {
    await flush();
    gc();
    await flush();
    if (enough()) return;
  }
}

const ForeignPromise: PromiseConstructor = runInNewContext('Promise');

/** A promise that fails `instanceof Promise`, like those of zone.js and of `fs` under Jest. */
export const foreignPromise = <T>(promise: PromiseLike<T>) => ForeignPromise.resolve(promise);

/** Uses up the time slice, so that callers resume only after the event loop has run. */
export function spendSlice() {
  const sink = new Channel<number>({ overflow: 'drop-newest' });
  for (let count = 0; count < 50_100; count++) void sink.send(count);
}
