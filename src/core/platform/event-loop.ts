import { timers } from '#builtins';

/** Taken now, before a test can fake it. */
const realSetTimeout = setTimeout;
const realClearTimeout = clearTimeout;

/** Calls back after the event loop has had a turn, whether or not timers are faked. */
export function nextTurn(callback: () => void): void {
  // Fake timers replace setImmediate but not this. A MessageChannel would not let Node's timers run.
  if (timers !== undefined) void timers.scheduler.yield().then(callback);
  else if (typeof MessageChannel !== 'function') realSetTimeout(callback, 0);
  else {
    // A message is not clamped to 4 ms, as a browser's timer would be.
    const { port1, port2 } = new MessageChannel();
    (port1 as { onmessage?: () => void }).onmessage = () => {
      port1.close();
      callback();
    };
    port2.postMessage(undefined);
  }
}

/** A timer for something that no fake clock reaches. It keeps no process alive. Gives the function that stops it. */
export function startRealTimer(ms: number, fire: () => void): () => void {
  const handle = realSetTimeout(fire, Math.min(ms, 2 ** 31 - 1));
  // A browser's handle is a number.
  handle.unref?.();
  return () => realClearTimeout(handle);
}
