// A large argument can kill a thread while the thread is still reading the message, for example by filling its heap.
// The call has not started, so it would go to the next thread and kill that too, until the pool gave up. But we cannot
// see why a thread died, and a call that was not the cause must not fail. So after one death the call is only marked as
// a *suspect*, and it fails if a second thread dies in the same way.
import { areSmallAndUnshared } from '../wire/plain.js';
import type { Call } from './thread-mailbox.js';

const suspects = new WeakSet<Call>();

/** Records that a thread died before it had started `call`. Small arguments cannot have been the cause. */
export function markIfSuspect(call: Call): void {
  if (!areSmallAndUnshared(call.message.args, new Set())) suspects.add(call);
}

export function isSuspect(call: Call): boolean {
  return suspects.has(call);
}
