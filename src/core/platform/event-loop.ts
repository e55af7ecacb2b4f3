// Access to the real event loop, which a test's fake timers do not affect.
import { timers } from '#builtins';
import { isSupported } from './host-globals.js';

// We save these as the module loads, before a test can replace them with fakes.
const realSetTimeout = setTimeout;
const realClearTimeout = clearTimeout;

/** True until an attempt to use a MessageChannel has failed. */
let hasMessageChannel = true;

/** Calls back after the event loop has had a turn, whether or not timers are faked. */
export function nextTurn(callback: () => void): void {
  // Fake timers replace `setImmediate`, but not `scheduler.yield`. A MessageChannel is no use on Node, because Node
  // delivers one message after another without letting timers run.
  if (timers !== undefined) void timers.scheduler.yield().then(callback);
  else {
    // A browser delays a nested timer by at least 4 ms, but delivers a message without delay.
    hasMessageChannel &&= isSupported(() => afterMessage(callback));
    if (!hasMessageChannel) realSetTimeout(callback, 0);
  }
}

function afterMessage(callback: () => void): void {
  const { port1, port2 } = new globalThis.MessageChannel();
  (port1 as { onmessage?: () => void }).onmessage = () => {
    port1.close();
    callback();
  };
  port2.postMessage(undefined);
}

/** Starts a timer that ignores fake clocks and keeps no process alive. Returns a function that stops the timer. */
export function startRealTimer(ms: number, fire: () => void): () => void {
  const handle = realSetTimeout(fire, Math.min(ms, 2 ** 31 - 1));
  // In a browser the handle is a number, which has no `unref`.
  handle.unref?.();
  return () => realClearTimeout(handle);
}
