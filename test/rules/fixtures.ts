// Objects set up so that a call to them has to wait.
import { ActiveObject, Channel, type Semaphore, type TaskContext, type WaitOptions } from 'millrace';
import { flush, gate } from '../support/async.js';

export type Task = (context: TaskContext) => unknown;

export interface Fixture {
  /** `task` is for methods that run a function. */
  call(options: WaitOptions | undefined, task: Task): Promise<unknown>;
  /** Makes room for one call, be it waiting now or made later. */
  serve(): unknown;
  /** How many calls have taken effect. For a method that runs a function, the suite counts the runs. Any other method
   * needs this if its row has `limitsWaiting`. */
  effects?(): number;
  waiting?(): number;
  /** The `refused` of the object's `stats()`. */
  refused?(): number;
  /** Closes, stops or disposes the object. */
  close?(): unknown;
  /** The `try…` form of the call. */
  attempt?(): boolean;
}

/** Options to pass on to the object's constructor. */
export type Limits = { maxWaiting?: number } | undefined;

export interface Wait {
  make: (limits?: Limits) => Fixture | Promise<Fixture>;
  /** Whether the object takes `maxWaiting`. If so, `make` passes its `limits` on, and the fixture has `refused`. */
  limitsWaiting?: boolean;
  /** Whether the method takes `waitTimeout`. By default, it does if it `runs` the caller's function. */
  takesWaitTimeout?: boolean;
  /** How many fake milliseconds pass during `serve`. */
  serveTakes?: number;
  /**
   * A fixture that is always ready. A method with `serveTakes` needs it under real timers, where a test
   * cannot move the clock.
   */
  makeReady?: () => Fixture;
  /** Whether the method runs the caller's function. */
  runs?: boolean;
  /** Whether no other function can start until the caller's function returns. */
  exclusive?: boolean;
  /** Whether the fixture's own function reads its signal, which keeps one listener on the caller's signal. */
  lends?: boolean;
  /** Whether the fixture's own function ignores an abort, and runs until `serve`. */
  lingers?: boolean;
  /** Whether the method takes no `timeout`. */
  signalOnly?: boolean;
  /** Whether the method waits even after `serve`. */
  neverReady?: boolean;
}

export const name = 'subject';
/** Longer than any time that the suite lets pass. */
export const LONG = 2 ** 33;

export function receiving(
  call: (channel: Channel<number>, options?: WaitOptions) => Promise<unknown>,
): Fixture {
  const channel = new Channel<number>({ name, capacity: Infinity });
  let sent = 0;
  return {
    call: (options) => call(channel, options),
    serve: () => channel.trySend(sent++),
    effects: () => sent - channel.size,
    waiting: () => channel.stats().waiting,
    close: () => channel.close(),
    attempt: () => channel.tryReceive() !== undefined,
  };
}

export function sending(
  call: (channel: Channel<number>, options?: WaitOptions) => Promise<unknown>,
  limits?: Limits,
): Fixture {
  const channel = new Channel<number>({ name, capacity: 1, ...limits });
  channel.trySend(0);
  let taken = 0;
  return {
    call: (options) => call(channel, options),
    serve: () => channel.tryReceive() && taken++,
    effects: () => taken + channel.size - 1,
    waiting: () => channel.stats().waiting,
    refused: () => channel.stats().refused,
    close: () => channel.cancel(),
    attempt: () => channel.trySend(0),
  };
}

type Lock = Pick<Semaphore, 'acquire' | 'run' | typeof Symbol.dispose> & {
  tryAcquire(): ReturnType<Semaphore['tryAcquire']>;
  stats(): { waiting: number; held: number; refused: number };
};

export function acquiring(lock: Lock): Fixture {
  let holder = lock.tryAcquire();
  let releases = 0;
  return {
    ...running(lock, holder),
    call: (options) => lock.acquire(options).then((permit) => (holder = permit)),
    serve() {
      releases++;
      holder?.release();
    },
    effects: () => releases + lock.stats().held - 1,
  };
}

export function running(lock: Lock, holder = lock.tryAcquire()): Fixture {
  return {
    call: (options, task) => lock.run(task, options),
    serve: () => holder?.release(),
    waiting: () => lock.stats().waiting,
    refused: () => lock.stats().refused,
    close: () => lock[Symbol.dispose](),
    attempt: () => lock.tryAcquire() !== undefined,
  };
}

/** Keeps a worker busy until `free` is called, or until it is aborted. */
export function blocker() {
  let free!: () => void;
  const freed = new Promise<void>((resolve) => (free = resolve));
  const task: Task = ({ signal }) => {
    signal.addEventListener('abort', free);
    return freed;
  };
  return { task, free };
}

export async function busyActor(capacity: number, verb: 'ask' | 'tell', limits?: Limits): Promise<Fixture> {
  const object = new ActiveObject((task: Task, context) => task(context), { name, capacity, ...limits });
  const { task, free } = blocker();
  object.tryTell(task);
  await flush();
  let told = 0;
  return {
    call: (options, task) =>
      verb === 'ask' ? object.ask(task, options) : object.tell(() => told++, options),
    serve: free,
    waiting: () => object.stats().waiting,
    refused: () => object.stats().refused,
    close: () => object.stop({ mode: 'abort' }),
    ...(verb === 'tell' && { effects: () => told, attempt: () => object.tryTell(() => {}) }),
  };
}

/** A fixture for a call that waits for one promise, which `serve` resolves. */
export function awaiting(
  call: (promise: Promise<unknown>, options?: WaitOptions) => Promise<unknown>,
): Fixture {
  const { promise, open } = gate();
  return { call: (options) => call(promise, options), serve: open };
}

/** Adds `more` to `options`. Invalid options are returned unchanged, so that the method can refuse them. */
export function plus(options, more: object) {
  const valid = options === undefined || (typeof options === 'object' && !('aborted' in options));
  return valid ? { ...options, ...more } : options;
}
