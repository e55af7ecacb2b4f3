// A large argument can kill a thread while the thread is still reading the message, for example by filling its heap.
// The call has not started, so it would go to the next thread and kill that too, until the pool gave up. We cannot see
// why a thread died, and an innocent call must survive. So a call is only a suspect after one death, and fails after two.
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
