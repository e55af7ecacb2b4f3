import { isError } from './arguments.js';

/** A thrown value in a box, because `undefined` can be thrown too. */
export interface Failure {
  readonly error: unknown;
}

export function carries(failure: Failure | undefined, error: unknown): boolean {
  return failure !== undefined && Object.is(failure.error, error);
}

export type ErrorHandler = (error: unknown) => void;

export function ignore(): void {}

/** The reason that millrace gives when it aborts work of its own accord. Named as the platform's is. */
export function abortError(message: string, cause?: Failure): Error {
  const error = new Error(message, cause && { cause: cause.error });
  error.name = 'AbortError';
  return error;
}

/** As the `cause` option of an error's constructor does. */
export function withCause<E extends Error>(error: E, cause: unknown): E {
  return Object.defineProperty(error, 'cause', { value: cause, writable: true, configurable: true });
}

const standIns = new WeakMap<AbortSignal, Error>();

/** The reason of a signal that has aborted. A polyfill's has none, and gets the same stand-in each time. */
export function reasonOf(signal: AbortSignal): unknown {
  if (signal.reason !== undefined) return signal.reason;
  if (!standIns.has(signal)) standIns.set(signal, abortError('the signal was aborted'));
  return standIns.get(signal);
}

export function hasName(error: unknown, name: string): boolean {
  return (error as Error | null | undefined)?.name === name;
}

/** Whether `error` only passes on an abort for `reason`, and so tells nothing new. */
export function isCancellation(error: unknown, reason: unknown): boolean {
  if (Object.is(error, reason) || hasName(error, 'AbortError')) return true;
  return isError(error) && reason !== undefined && error.cause === reason;
}
