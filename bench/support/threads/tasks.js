// What every entrant's thread does.
export const addOne = (number) => number + 1;

export const addOneTo = ({ id, name, urgent }) => ({ id: id + 1, name, urgent });

/** A fixed amount of work, so that a thread which has to share its core gains nothing by it. */
export function churn(id, rounds) {
  let bits = id + 1;
  for (let round = 0; round < rounds; round++) bits = Math.imul(bits ^ (bits >>> 15), 0x2c1b3c6d) + 1;
  return Number.isNaN(bits) ? 0 : id + 1 + Number(bits === 0.5);
}

/** Blocks its thread for `ms`. */
export function block(id, ms) {
  Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, ms);
  return id + 1;
}

export function heap() {
  globalThis.gc();
  return process.memoryUsage().heapUsed;
}
