// Node's workers and ports are emitters, and the web's are event targets. This is all that knows the difference.
import type * as NodeThreads from 'node:worker_threads';
import { type ErrorHandler, ignore } from '../../core/failure.js';

/** A worker, a port or a worker's global scope, by the parts that are used. */
export interface Port {
  postMessage(message: unknown, transfers?: readonly object[]): void;
  on?(type: string, listener: (value: never) => void): unknown;
  addEventListener?(type: string, listener: (event: never) => void): void;
  start?(): void;
  close?(): void;
  ref?(): void;
  unref?(): void;
}

export const node = (globalThis as { process?: Partial<NodeJS.Process> }).process;
export const nodeThreads = node?.getBuiltinModule?.('node:worker_threads') as typeof NodeThreads | undefined;

const ENVELOPE = 'millrace.message';

/** A port of our own within the worker's, for Deno, where any other port that is listened to keeps the process alive. */
export function within(outer: Port): Port {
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

/** An empty list of transfers is slower than none. */
export function post(port: Port, message: unknown, transfers?: readonly object[]): void {
  if (transfers === undefined || transfers.length === 0) port.postMessage(message);
  else port.postMessage(message, transfers);
}

export function listen(
  port: Port,
  hear: (message: never) => void,
  onUnreadable: (error: unknown) => void,
): void {
  if (port.on !== undefined) {
    port.on('message', hear);
    port.on('messageerror', onUnreadable);
  } else {
    port.addEventListener?.('message', (event: { data: never }) => hear(event.data));
    port.addEventListener?.('messageerror', () => onUnreadable(new Error('a message could not be read')));
    port.start?.();
  }
}

/** Gives `hear` the messages that have come and not been delivered, where the runtime can. */
export function drain(port: Port, hear: (message: never) => void): void {
  try {
    for (;;) {
      const next = nodeThreads?.receiveMessageOnPort(port as unknown as NodeThreads.MessagePort);
      if (next === undefined) return;
      hear(next.message as never);
    }
  } catch {
    // It is a web port, or a message that cannot be read. The calls that are left are rejected.
  }
}
