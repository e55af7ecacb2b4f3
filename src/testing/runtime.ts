// What `explore` borrows from Node where it is there. Elsewhere it makes do with less.
import { nextTurn } from '../core/turn.js';
import { RESOLVED } from '../core/breath.js';
import { captureStack } from '../core/call-site.js';

const node = (globalThis as { process?: Partial<NodeJS.Process> }).process;
// Taken now, before a test can fake it. Jest's settings can fake it sooner, and then it has a `clock`.
const nextTick =
  node?.nextTick === undefined || 'clock' in node.nextTick ? undefined : node.nextTick.bind(node);

/**
 * Calls back once no microtask is left. On Node the event loop gets no turn in between, so a run is atomic:
 * real I/O never completes in it, and no other test's code runs while the hooks are in place.
 */
export function afterMicrotasks(callback: () => void): void {
  if (nextTick === undefined) nextTurn(callback);
  else void RESOLVED.then(() => nextTick(callback));
}

/** Follows the scenario's `process.nextTick` calls, as Node's streams make, until `stop` is called. */
export function watchTicks(): { busy(): boolean; stop(): void } {
  const original = node?.nextTick;
  if (node === undefined || original === undefined) return { busy: () => false, stop() {} };
  let pending = 0;
  let ran = false;
  node.nextTick = (callback: (...args: unknown[]) => void, ...args: unknown[]) => {
    pending++;
    (nextTick ?? nextTurn)(() => {
      pending--;
      ran = true;
      callback(...args);
    });
  };
  return {
    // The microtasks of a tick that has just run are still to come.
    busy() {
      const busy = ran || pending > 0;
      ran = false;
      return busy;
    },
    stop: () => void (node.nextTick = original),
  };
}

/** Keeps unhandled rejections from the test runner, until the result is called. */
export function interceptRejections(onRejection: (error: unknown) => void): () => void {
  if (node?.rawListeners === undefined) return () => {};
  const emitter = node as NodeJS.EventEmitter;
  const event = 'unhandledRejection';
  const others = emitter.rawListeners(event) as (() => void)[];
  emitter.removeAllListeners(event).on(event, onRejection);
  return () => {
    emitter.off(event, onRejection);
    for (const listener of others) emitter.on(event, listener);
  };
}

/** Node's own resources, less those that come of promises, of printing, and of synchronous randomness. */
const REAL_WORK =
  /^(?!PROMISE$|TTYWRAP|PIPEWRAP|WRITEWRAP|SIGNALWRAP|RANDOMBYTES)([A-Z_\d]+|Timeout|Immediate)$/;

/** Tells of each real timer or I/O operation as it starts, until the result is called. */
export function watchRealWork(onStart: (type: string, stack: Error) => void): () => void {
  const hook = node?.getBuiltinModule?.('node:async_hooks').createHook({
    init(_, type) {
      if (REAL_WORK.test(type)) onStart(type, captureStack());
    },
  });
  hook?.enable();
  return () => void hook?.disable();
}
