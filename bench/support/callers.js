// The loop of the workloads in which many callers each await one call after another.
import { anyOrder, checksumOf, total } from './checksum.js';
import { sideBySide } from './loops.js';

export const CALLERS = 64;

export const handler = async (message) => message + 1;

/** The message is mixed into its reply, so that a reply to the wrong caller shows. */
export const checksum = checksumOf(anyOrder, (i) => i + 1 + 2 * i);

async function callInTurn(call, first, count) {
  let sum = 0;
  for (let i = first; i < count; i += CALLERS) sum = anyOrder(sum, (await call(i)) + 2 * i);
  return sum;
}

/** `call(message)` must give what `handler(message)` does. */
export const callers = (call) => async (count) =>
  total(await sideBySide(CALLERS, (id) => callInTurn(call, id, count)));
