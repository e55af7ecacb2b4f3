import { timers } from '#builtins';

/** Taken now, before a test can fake it. */
const realSetTimeout = setTimeout;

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
