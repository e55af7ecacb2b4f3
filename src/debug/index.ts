/// <reference lib="esnext.disposable" preserve="true" />
import '../core/dispose-symbols.js';
import { Detector } from './detector.js';

let detector: Detector | undefined;
const users = new Set<Disposable>();

/**
 * Turns on deadlock detection and `dump`, until every result of this function is disposed.
 * A wait that closes a cycle then rejects at once with `DeadlockError`. Only work that starts from now on is seen.
 * It is opt-in because it takes a stack for each wait, and because tracking async context slows every promise on Node 20.
 */
export function enableDiagnostics(): Disposable {
  detector ??= new Detector();
  const user: Disposable = {
    [Symbol.dispose]() {
      if (!users.delete(user) || users.size > 0) return;
      detector?.close();
      detector = undefined;
    },
  };
  users.add(user);
  return user;
}

/** Lists every blocked wait, oldest first: what it waits on, for how long, and the call site. Then it lists who holds what they wait for. */
export function dump(): string {
  return detector?.dump() ?? 'Diagnostics are off. Call enableDiagnostics() before the waits begin.';
}
