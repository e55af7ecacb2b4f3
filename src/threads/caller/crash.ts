import { messageOf } from '../../core/arguments.js';
import { codedError } from '../../core/errors.js';
import { type Failure, withCause } from '../../core/failure.js';

/** Why a thread crashed, with the error that its callers and its supervisor get. */
export interface ThreadCrash extends Failure {
  /**
   * What failed. `'load'`: the worker never called `host`. `'options'`: the options do not fit the object. `'object'`:
   * the factory or a method threw. `'thread'`: the thread died.
   */
  readonly kind: 'load' | 'options' | 'object' | 'thread';
}

export function crashOf(kind: ThreadCrash['kind'], error: unknown, label: string): ThreadCrash {
  if (kind === 'object' || kind === 'options') return { kind, error };
  const [code, what] =
    kind === 'load' ? ['ERR_THREAD_START', 'could not start'] : ['ERR_THREAD_DIED', 'died'];
  return {
    kind,
    error: withCause(codedError(code, `a thread of ${label} ${what}: ${messageOf(error)}`), error),
  };
}
