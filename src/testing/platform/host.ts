// What a run needs from the runtime: a way to tell when the microtasks have finished, the errors that nobody catches,
// and notice of real I/O. Node provides all three. Other runtimes provide only some of them.
import type * as Hooks from 'node:async_hooks';
import type * as Vm from 'node:vm';
import { checkFunction } from '../../core/arguments.js';
import { RESOLVED } from '../../core/schedule/time-slice.js';
import { captureStack } from '../../core/call-site.js';
import { ignore } from '../../core/failure.js';
import { nextTurn } from '../../core/platform/event-loop.js';
import { builtinModule, hostProcess, ifSupported, isSupported } from '../../core/platform/host-globals.js';
import type { Patches } from './patches.js';

type NodeProcess = Partial<NodeJS.Process>;

/** The `process` that the scenario sees. Under Jest this is a copy, which gets none of the real process's events. */
export const visibleProcess = hostProcess();
const { node, bun, deno }: Partial<Record<string, string>> = visibleProcess?.versions ?? {};
const isWorkerd = 'WebSocketPair' in globalThis;
const isNode = node !== undefined && bun === undefined && deno === undefined && !isWorkerd;
const vm = isNode ? builtinModule<typeof Vm>('node:vm') : undefined;
const realProcess = (vm?.runInThisContext('process') as NodeProcess | undefined) ?? visibleProcess;

/** Returns `process.nextTick` if it works and is not a fake. A fake has a `clock` property. */
function findNextTick(): NodeJS.Process['nextTick'] | undefined {
  if (realProcess?.nextTick === undefined || 'clock' in realProcess.nextTick) return undefined;
  const bound = realProcess.nextTick.bind(realProcess);
  return isSupported(() => bound(ignore)) ? bound : undefined;
}

// We save `nextTick` as the module loads, before a test can fake it.
const nextTick = findNextTick();

/** The real time in milliseconds. We save the function as the module loads, before a test can replace it. */
export const realNow: () => number = performance.now.bind(performance);

/** Under these flags Node prints or throws at a rejection, even when it has a listener for it. */
const LOUD_FLAGS = /--unhandled-rejections[= ](warn|strict)(?!-)/;
const flags = (): string => `${realProcess?.execArgv?.join(' ')} ${realProcess?.env?.NODE_OPTIONS}`;
const canUseSentinel = vm !== undefined && nextTick !== undefined && !LOUD_FLAGS.test(flags());

/** The reason of the rejection with which `whenQuiet` detects the end of a step. */
const SENTINEL = Symbol('the end of a step');
const MOST_TICK_ROUNDS = 100_000;
// zone.js replaces the global `Promise`. An async function still returns a native promise, so we take the class from that.
const NativePromise = (async () => {})().constructor as PromiseConstructor;

/**
 * Drives one run, and catches the errors that would otherwise end the process or fail another test.
 * On Node the event loop gets no turn during a run. So real I/O never completes, and no other test's code runs.
 */
export class Host {
  readonly #onError: (error: unknown) => void;
  readonly #restores: (() => void)[];
  #onSentinel: () => void = ignore;
  #ticksDue = 0;
  #hasTicked = false;
  #isClosed = false;

  constructor(onError: (error: unknown) => void) {
    this.#onError = onError;
    const onRejection = (error: unknown): void =>
      error === SENTINEL ? nextTick?.(this.#onSentinel) : onError(error);
    this.#restores = [
      listenAlone('unhandledRejection', onRejection),
      listenAlone('uncaughtException', (error) => onError(error)),
    ];
  }

  /**
   * Replaces `nextTick` and `queueMicrotask`, for two reasons. A throw from a real tick would unwind the run. And if a
   * test runner has faked these functions, its fakes would never call back during the run.
   */
  patch(patches: Patches): void {
    for (const process of new Set([realProcess, visibleProcess]))
      patches.set(process, 'nextTick', this.#nextTick);
    patches.set(globalThis, 'queueMicrotask', this.#queueMicrotask);
  }

  /** Calls back once no microtask or tick is left. */
  whenQuiet(callback: () => void, rounds = 0): void {
    if (canUseSentinel) {
      // Node reports unhandled rejections once no microtask or tick is left, before the event loop moves on. So the
      // report of our own rejection tells us that this point has come. The scenario's unhandled rejections are
      // reported at the same point, just as they would be in a real run.
      this.#onSentinel = callback;
      void NativePromise.reject(SENTINEL);
      return;
    }
    const look = (): void => {
      // A tick that has just run may have queued microtasks, which have not run yet. So we look again.
      const busy = (this.#hasTicked || this.#ticksDue > 0) && rounds < MOST_TICK_ROUNDS;
      this.#hasTicked = false;
      if (busy) this.whenQuiet(callback, rounds + 1);
      else callback();
    };
    // On workerd, a tick is only a microtask and does not wait for the other microtasks. There we need a whole turn.
    if (nextTick === undefined || isWorkerd) nextTurn(look);
    else void RESOLVED.then(() => nextTick(look));
  }

  /** Stops listening once every rejection of the run has been reported, and then calls back. */
  close(callback: () => void): void {
    const restore = (): void => {
      this.#isClosed = true;
      for (const undo of this.#restores) undo();
      callback();
    };
    if (canUseSentinel) restore();
    else nextTurn(restore);
  }

  #call(callback: (...args: unknown[]) => void, args: unknown[]): void {
    try {
      callback(...args);
    } catch (error) {
      // Code that saved our `nextTick` or `queueMicrotask` may call it long after the run, when no run can report the error.
      if (this.#isClosed) throw error;
      this.#onError(error);
    }
  }

  readonly #nextTick = (callback: (...args: unknown[]) => void, ...args: unknown[]): void => {
    checkFunction('callback', callback);
    this.#ticksDue++;
    (nextTick ?? nextTurn)(() => {
      this.#ticksDue--;
      this.#hasTicked = true;
      this.#call(callback, args);
    });
  };

  readonly #queueMicrotask = (callback: () => void): void => {
    checkFunction('callback', callback);
    void RESOLVED.then(() => this.#call(callback, []));
  };
}

/** Makes `listener` the process's only listener for `event`. Returns the function that puts the other listeners back. */
function listenAlone(event: string, listener: (error: unknown) => void): () => void {
  const emitter = realProcess as NodeJS.EventEmitter;
  const others = ifSupported(() => emitter.rawListeners(event) as (() => void)[]);
  if (others === undefined) return ignore;
  emitter.removeAllListeners(event).on(event, listener);
  return () => {
    emitter.off(event, listener);
    for (const other of others) emitter.on(event, other);
  };
}

/** Matches the types of Node's own async resources, except those made by promises, printing and synchronous randomness. */
const REAL_WORK =
  /^(?!PROMISE$|TTYWRAP|PIPEWRAP|WRITEWRAP|SIGNALWRAP|RANDOMBYTES)([A-Z_\d]+|Timeout|Immediate)$/;

export interface RealWork {
  readonly type: string;
  readonly stack: Error;
  /** False for a timer that was cleared, or that nobody is meant to wait for. */
  readonly awaited: () => boolean;
}

/** Calls `onStart` as each real timer or I/O operation starts. Returns the function that stops watching. */
export function watchRealWork(onStart: (work: RealWork) => void): () => void {
  const callbacks: Hooks.HookCallbacks = {
    init(_id, type, _trigger, resource: { hasRef?(): boolean; _destroyed?: boolean }) {
      if (!REAL_WORK.test(type)) return;
      const awaited = (): boolean =>
        type !== 'Timeout' || (resource._destroyed !== true && resource.hasRef?.() !== false);
      onStart({ type, stack: captureStack(), awaited });
    },
  };
  const asyncHooks = builtinModule<typeof Hooks>('node:async_hooks', realProcess);
  const hook = ifSupported(() => asyncHooks?.createHook(callbacks));
  hook?.enable();
  return () => void hook?.disable();
}

/** Returns a Node module's CommonJS exports, which can be patched, unlike an ES module's namespace. */
export function builtin(name: string): Record<string, unknown> | undefined {
  return builtinModule(name, realProcess);
}
