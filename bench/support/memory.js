/** The bytes of heap in use once the garbage is gone. The workload must list --expose-gc in `nodeFlags`. */
export async function heapUsed() {
  if (globalThis.gc === undefined) throw new Error('This measurement needs node --expose-gc');
  // Pending callbacks and weak references keep objects alive until a later turn.
  for (let i = 0; i < 3; i++) {
    await new Promise(setImmediate);
    globalThis.gc();
  }
  return process.memoryUsage().heapUsed;
}

/** The bytes that each result of `make(index)` keeps alive. */
export async function bytesEach(make, count = 100_000) {
  const kept = new Array(count).fill(null);
  const before = await heapUsed();
  for (let i = 0; i < count; i++) kept[i] = await make(i);
  // `kept` is read after the collection, or V8 could free it early.
  return ((await heapUsed()) - before) / kept.length;
}
