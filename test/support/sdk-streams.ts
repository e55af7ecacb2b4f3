// Stand-ins for a stream that an SDK opens with a signal. Neither keeps that signal alive.

/**
 * A stream that only adds a listener. `reason` is set when the signal aborts, and `close` removes the
 * listener.
 */
export function listeningStream(signal: AbortSignal) {
  const weakSignal = new WeakRef(signal);
  const onAbort = (event: Event) => void (stream.reason = (event.target as AbortSignal).reason);
  const stream = {
    reason: undefined as unknown,
    close: () => weakSignal.deref()?.removeEventListener('abort', onAbort),
  };
  signal.addEventListener('abort', onAbort);
  return stream;
}

/** A stream that combines the signal with its own signal, and so adds no listener. */
export function combinedStream(signal: AbortSignal): { reason: unknown } {
  return AbortSignal.any([signal, new AbortController().signal]);
}
