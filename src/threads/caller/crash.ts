import { messageOf } from '../../core/arguments.js';
import { codedError } from '../../core/errors.js';
import { type Failure, withCause } from '../../core/failure.js';

/** Why a thread ended, with the error that callers and the supervisor get. */
export interface Crash extends Failure {
  /** `'load'` is before `host`, `'options'` a mistake in them, and `'object'` the factory's or a method's own error. */
  readonly of: 'load' | 'options' | 'object' | 'thread';
}

export function crashOf(of: Crash['of'], error: unknown, label: string): Crash {
  if (of === 'object' || of === 'options') return { of, error };
  const [code, what] = of === 'load' ? ['ERR_THREAD_START', 'could not start'] : ['ERR_THREAD_DIED', 'died'];
  return {
    of,
    error: withCause(codedError(code, `a thread of ${label} ${what}: ${messageOf(error)}`), error),
  };
}
