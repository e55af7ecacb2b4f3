// Implements `node:timers/promises` on the virtual timers of a run.
import { abortError } from '../../core/failure.js';
import type { PlatformTimers } from './timers.js';

export interface TimerOptions {
  readonly signal?: AbortSignal | undefined;
}

/** Makes the same error as Node's timers do when their signal aborts. */
function aborted(signal: AbortSignal): Error {
  return Object.assign(abortError('The operation was aborted', { error: signal.reason }), {
    code: 'ABORT_ERR',
  });
}

export function promised<T>(
  timers: PlatformTimers,
  kind: 'setTimeout' | 'setImmediate',
  delay: unknown,
  value: T,
  options?: TimerOptions,
): Promise<T> {
  const signal = options?.signal;
  if (signal?.aborted) return Promise.reject(aborted(signal));
  let onAbort: () => void;
  const promise = new Promise<T>((resolve, reject) => {
    const handle = timers.start(kind, () => resolve(value), delay, []);
    onAbort = () => {
      handle.close();
      reject(aborted(signal as AbortSignal));
    };
    signal?.addEventListener('abort', onAbort);
  });
  return signal === undefined ? promise : promise.finally(() => signal.removeEventListener('abort', onAbort));
}

export async function* ticks<T>(
  timers: PlatformTimers,
  delay: unknown,
  value: T,
  options?: TimerOptions,
): AsyncGenerator<T> {
  const signal = options?.signal;
  let pendingTicks = 0;
  let wake: (() => void) | undefined;
  const onAbort = (): void => {
    handle.close();
    wake?.();
  };
  const onTick = (): void => {
    pendingTicks++;
    wake?.();
  };
  const handle = timers.start('setInterval', onTick, delay, []);
  signal?.addEventListener('abort', onAbort);
  try {
    while (!signal?.aborted) {
      if (pendingTicks === 0) await new Promise<void>((resolve) => (wake = resolve));
      for (; pendingTicks > 0; pendingTicks--) yield value;
    }
    throw aborted(signal);
  } finally {
    handle.close();
    signal?.removeEventListener('abort', onAbort);
  }
}
