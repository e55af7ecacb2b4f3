// Helpers for thrown values and for the reasons of aborts. Either can be any value at all, so the functions that
// inspect them never throw.
import { isError } from './arguments.js';
import { propertyOf } from './inspect.js';

/** Holds a thrown value. A function can throw `undefined`, so the bare value could not tell us whether it threw. */
export interface Failure {
  readonly error: unknown;
}

/** Whether there is a failure, and it holds this very error. */
export function carries(failure: Failure | undefined, error: unknown): boolean {
  return failure !== undefined && Object.is(failure.error, error);
}

export type ErrorHandler = (error: unknown) => void;

export function ignore(): void {}

/** The reason that millrace gives when it decides to abort work. It has the same name as the platform's default reason. */
export function abortError(message: string, cause?: Failure): Error {
  const error = new Error(message, cause && { cause: cause.error });
  error.name = 'AbortError';
  return error;
}

/** Gives one of our errors a `cause`. The property is not enumerable, just as if the constructor had set it. */
export function withCause<E extends Error>(error: E, cause: unknown): E {
  return Object.defineProperty(error, 'cause', { value: cause, writable: true, configurable: true });
}

const defaultReasons = new WeakMap<AbortSignal, Error>();

/**
 * The reason of a signal that has aborted. The signals of some polyfills have no reason. For such a signal we make an
 * error and remember it, so that all the signal's callers are rejected with the same value.
 */
export function reasonOf(signal: AbortSignal): unknown {
  const reason = propertyOf(signal, 'reason');
  if (reason !== undefined) return reason;
  if (!defaultReasons.has(signal)) defaultReasons.set(signal, abortError('the signal was aborted'));
  return defaultReasons.get(signal);
}

export function hasName(error: unknown, name: string): boolean {
  return propertyOf(error, 'name') === name;
}

/**
 * Whether a function that was aborted with `reason` threw `error` only in order to give up. Many libraries do not
 * rethrow the reason. They throw an error of their own, such as openai's `APIUserAbortError` or axios's `ERR_CANCELED`.
 * So an error also counts if its name, its code or the name of its class says "abort" or "cancel".
 *
 * Real failures have such names too, such as `ECONNABORTED`. So call this only if the function's signal had aborted
 * by the time that the function threw. For any other error, use `isStandardCancellation`.
 */
export function isCancellation(error: unknown, reason: unknown): boolean {
  if (isStandardCancellation(error, reason)) return true;
  const className = propertyOf(propertyOf(error, 'constructor'), 'name');
  return [propertyOf(error, 'name'), propertyOf(error, 'code'), className].some(saysAbortOrCancel);
}

/**
 * Whether `error` reports an abort in one of the platform's own ways: it is the reason, it has the reason as its
 * `cause`, or it is named `AbortError`. Use this for an error that may be older than the abort, or that comes from code
 * which was given no signal.
 */
export function isStandardCancellation(error: unknown, reason: unknown): boolean {
  if (Object.is(error, reason) || hasName(error, 'AbortError')) return true;
  return isError(error) && reason !== undefined && propertyOf(error, 'cause') === reason;
}

function saysAbortOrCancel(text: unknown): boolean {
  return typeof text === 'string' && /abort|cancel/i.test(text);
}
