// What a run borrows from Node where it is there. Elsewhere it makes do with less.
import { checkFunction } from '../../core/arguments.js';
import { RESOLVED } from '../../core/schedule/time-slice.js';
import { captureStack } from '../../core/call-site.js';
import { ignore } from '../../core/failure.js';
import { nextTurn } from '../../core/platform/event-loop.js';
import type { Patches } from './patches.js';

type Process = Partial<NodeJS.Process>;

/** The `process` that the scenario sees. Under Jest it is a copy, which hears nothing of what the real one does. */
export const visibleProcess = (globalThis as { process?: Process }).process;
const { node, bun, deno }: Partial<Record<string, string>> = visibleProcess?.versions ?? {};
const isWorkerd = 'WebSocketPair' in globalThis;
const isNode = node !== undefined && bun === undefined && deno === undefined && !isWorkerd;
const vm = isNode ? visibleProcess?.getBuiltinModule?.('node:vm') : undefined;
const realProcess = (vm?.runInThisContext('process') as Process | undefined) ?? visibleProcess;

// Taken now, before a test can fake it. Fake timers that are in place already have a `clock`.
const nextTick =
  realProcess?.nextTick === undefined || 'clock' in realProcess.nextTick
    ? undefined
    : realProcess.nextTick.bind(realProcess);

/** The real time in milliseconds. We save the function as the module loads, before a test can replace it. */
export const realNow: () => number = performance.now.bind(performance);

/** Under these flags Node prints or throws at a rejection, even when it has a listener for it. */
const LOUD = /--unhandled-rejections[= ](warn|strict)(?!-)/;
const flags = (): string => `${realProcess?.execArgv?.join(' ')} ${realProcess?.env?.NODE_OPTIONS}`;
const mayRing = vm !== undefined && nextTick !== undefined && !LOUD.test(flags());

const BELL = Symbol('the end of a step');
const MOST_TICK_ROUNDS = 100_000;
// Of the realm's own class, which zone.js replaces as `Promise`.
const NativePromise = (async () => {})().constructor as PromiseConstructor;

/**
 * Drives one run, and hears what would otherwise end the process or fail another test.
 * On Node the event loop gets no turn during a run: real I/O never completes in it, and no other test's code runs.
 */
export class Host {
  readonly #onError: (error: unknown) => void;
  readonly #restores: (() => void)[];
  #onBell: () => void = ignore;
  #ticksDue = 0;
  #ticked = false;
  #closed = false;

  constructor(onError: (error: unknown) => void) {
    this.#onError = onError;
    const onRejection = (error: unknown): void =>
      error === BELL ? nextTick?.(this.#onBell) : onError(error);
    this.#restores = [
      listenAlone('unhandledRejection', onRejection),
      listenAlone('uncaughtException', (error) => onError(error)),
    ];
  }

  /** A throw in a tick would unwind the run, and the fakes of a test runner would never call back. */
  patch(patches: Patches): void {
    for (const process of new Set([realProcess, visibleProcess]))
      patches.set(process, 'nextTick', this.#nextTick);
    patches.set(globalThis, 'queueMicrotask', this.#queueMicrotask);
  }

  /** Calls back once no microtask or tick is left. */
  whenQuiet(callback: () => void, rounds = 0): void {
    if (mayRing) {
      // Node looks for unhandled rejections at just that point, before the loop moves on. So this one tells when it
      // has come, and the scenario's own are reported when they really would be.
      this.#onBell = callback;
      void NativePromise.reject(BELL);
      return;
    }
    const look = (): void => {
      // The microtasks of a tick that has just run are still to come.
      const busy = (this.#ticked || this.#ticksDue > 0) && rounds < MOST_TICK_ROUNDS;
      this.#ticked = false;
      if (busy) this.whenQuiet(callback, rounds + 1);
      else callback();
    };
    // A tick of workerd's is only a microtask, so it does not wait for the others.
    if (nextTick === undefined || isWorkerd) nextTurn(look);
    else void RESOLVED.then(() => nextTick(look));
  }

  /** Stops listening once every rejection of the run has been reported, and then calls back. */
  close(callback: () => void): void {
    const restore = (): void => {
      this.#closed = true;
      for (const undo of this.#restores) undo();
      callback();
    };
    if (mayRing) restore();
    else nextTurn(restore);
  }

  #call(callback: (...args: unknown[]) => void, args: unknown[]): void {
    try {
      callback(...args);
    } catch (error) {
      // Code that kept one of these two functions may call it long after the run.
      if (this.#closed) throw error;
      this.#onError(error);
    }
  }

  readonly #nextTick = (callback: (...args: unknown[]) => void, ...args: unknown[]): void => {
    checkFunction('callback', callback);
    this.#ticksDue++;
    (nextTick ?? nextTurn)(() => {
      this.#ticksDue--;
      this.#ticked = true;
      this.#call(callback, args);
    });
  };

  readonly #queueMicrotask = (callback: () => void): void => {
    checkFunction('callback', callback);
    void RESOLVED.then(() => this.#call(callback, []));
  };
}

/** Keeps an event from the process's other listeners, until the result is called. */
function listenAlone(event: string, listener: (error: unknown) => void): () => void {
  if (realProcess?.rawListeners === undefined) return ignore;
  const emitter = realProcess as NodeJS.EventEmitter;
  const others = emitter.rawListeners(event) as (() => void)[];
  emitter.removeAllListeners(event).on(event, listener);
  return () => {
    emitter.off(event, listener);
    for (const other of others) emitter.on(event, other);
  };
}

/** Node's own resources, less those that come of promises, of printing, and of synchronous randomness. */
const REAL_WORK =
  /^(?!PROMISE$|TTYWRAP|PIPEWRAP|WRITEWRAP|SIGNALWRAP|RANDOMBYTES)([A-Z_\d]+|Timeout|Immediate)$/;

export interface RealWork {
  readonly type: string;
  readonly stack: Error;
  /** False for a timer that was cleared, or that nobody is meant to wait for. */
  readonly awaited: () => boolean;
}

/** Tells of each real timer or I/O operation as it starts, until the result is called. */
export function watchRealWork(onStart: (work: RealWork) => void): () => void {
  const hook = realProcess?.getBuiltinModule?.('node:async_hooks').createHook({
    init(_id, type, _trigger, resource: { hasRef?(): boolean; _destroyed?: boolean }) {
      if (!REAL_WORK.test(type)) return;
      const awaited = (): boolean =>
        type !== 'Timeout' || (resource._destroyed !== true && resource.hasRef?.() !== false);
      onStart({ type, stack: captureStack(), awaited });
    },
  });
  hook?.enable();
  return () => void hook?.disable();
}

/** One of Node's modules, as CommonJS has it. */
export function builtin(name: string): Record<string, unknown> | undefined {
  return realProcess?.getBuiltinModule?.(name) as Record<string, unknown> | undefined;
}
