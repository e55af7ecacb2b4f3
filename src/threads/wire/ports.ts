// Helpers for message ports. Node's workers and ports are event emitters, while the web's are event targets.
import type * as NodeThreads from 'node:worker_threads';
import { type ErrorHandler, ignore } from '../../core/failure.js';
import { builtinModule } from '../../core/platform/host-globals.js';

/** The parts that we use of a worker, a port or a worker's global scope. */
export interface PortLike {
  postMessage(message: unknown, transfers?: readonly object[]): void;
  on?(type: string, listener: (value: never) => void): unknown;
  addEventListener?(type: string, listener: (event: never) => void): void;
  start?(): void;
  close?(): void;
  ref?(): void;
  unref?(): void;
}

export const nodeThreads = builtinModule<typeof NodeThreads>('node:worker_threads');

const ENVELOPE = 'millrace.message';

/**
 * On Deno, listening to any port but the worker's own keeps the process alive. So there we share the worker's port, and
 * wrap our messages in an envelope to tell them from the user's.
 */
export function multiplex(outer: PortLike): PortLike {
  return {
    postMessage: (message, transfers) => post(outer, { [ENVELOPE]: message }, transfers),
    on(type, listener) {
      const open = (sealed: { [ENVELOPE]?: never } | null): unknown =>
        sealed?.[ENVELOPE] !== undefined && listener(sealed[ENVELOPE]);
      if (type === 'message') listen(outer, open, ignore);
      else listen(outer, ignore, listener as ErrorHandler);
    },
  };
}

/** Posts a message. Passing an empty transfer list is slower than passing none, so we leave such a list out. */
export function post(port: PortLike, message: unknown, transfers?: readonly object[]): void {
  if (transfers === undefined || transfers.length === 0) port.postMessage(message);
  else port.postMessage(message, transfers);
}

export function listen(
  port: PortLike,
  onMessage: (message: never) => void,
  onUnreadable: (error: unknown) => void,
): void {
  if (port.on !== undefined) {
    port.on('message', onMessage);
    port.on('messageerror', onUnreadable);
  } else {
    port.addEventListener?.('message', (event: { data: never }) => onMessage(event.data));
    port.addEventListener?.('messageerror', () => onUnreadable(new Error('a message could not be read')));
    port.start?.();
  }
}

/** Reads the messages that have arrived but have not been delivered, on runtimes that allow that. */
export function drain(port: PortLike, onMessage: (message: never) => void): void {
  try {
    for (;;) {
      const next = nodeThreads?.receiveMessageOnPort(port as unknown as NodeThreads.MessagePort);
      if (next === undefined) return;
      onMessage(next.message as never);
    }
  } catch {
    // This is a web port, or a message cannot be read. The calls that remain unanswered will be rejected.
  }
}
