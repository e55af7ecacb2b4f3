import { wrongType } from '../../core/arguments.js';

const lists = new WeakMap<object, readonly object[]>();
/** The objects that each call will transfer, keyed by the call's array of arguments. */
const transfersByCall = new WeakMap<readonly unknown[], readonly object[]>();
/** Whether `transfer` has ever been called. Most programs never call it, and this flag saves them the lookups. */
let used = false;

/**
 * Marks an argument or result so that its buffers are moved to the other thread instead of being copied.
 *
 * `value` must be the whole argument or result. A mark on a value that is nested inside one has no effect.
 * The mark applies only to the next call that is made with `value`, even if that call is rejected.
 *
 * An argument's buffers move when the call is sent to a thread, and the sender's buffers are then empty. A
 * buffer can move only once, so under {@link retry}, make a new copy for each attempt.
 *
 * For the same reason, a call that has moved a buffer cannot be sent to another thread. It therefore waits
 * until a thread has finished its other queued calls, and fails if that thread then dies.
 *
 * @param value - The argument or result.
 * @param list - The `ArrayBuffer`s, or other transferable objects, to move.
 * @returns `value` itself.
 * @throws `TypeError` if `value` is not an object or `list` is not an array.
 *
 * @example
 * ```ts
 * import { isMainThread, Worker } from 'node:worker_threads';
 * import { host, threadActor, transfer } from 'millrace/threads';
 *
 * class Filters {
 *   invert(pixels: Uint8Array) {
 *     const inverted = pixels.map((pixel) => 255 - pixel);
 *     return transfer(inverted, [inverted.buffer]);
 *   }
 * }
 *
 * if (isMainThread) {
 *   await using filters = threadActor<Filters>(() => new Worker(new URL(import.meta.url)));
 *   const pixels = Uint8Array.of(0, 55);
 *   const inverted = await filters.invert(transfer(pixels, [pixels.buffer]));
 *   console.log(inverted.join()); // → 255,200
 *   console.log(pixels.length); // → 0
 * } else {
 *   host(() => new Filters());
 * }
 * ```
 */
export function transfer<T extends object>(value: T, list: readonly object[]): T {
  if (typeof value !== 'object' || value === null) throw wrongType('value', 'an object', value);
  if (!Array.isArray(list)) throw wrongType('list', 'an array, such as [bytes.buffer]', list);
  used = true;
  lists.set(value, [...(list as object[])]);
  return value;
}

export function hasTransfers(values: readonly unknown[]): boolean {
  return used && values.some((value) => lists.has(value as object));
}

/** Returns the objects to transfer with `values`, and removes their marks, because a mark applies only once. */
export function takeTransfers(values: readonly unknown[]): object[] {
  if (!used) return [];
  const all = new Set(values.flatMap((value) => lists.get(value as object) ?? []));
  for (const value of values) lists.delete(value as object);
  return [...all];
}

/**
 * Binds the marks on `args` to the call that is being made. Otherwise an earlier call that is still queued with the
 * same value would use them.
 */
export function bindTransfers(args: readonly unknown[]): void {
  if (hasTransfers(args)) transfersByCall.set(args, takeTransfers(args));
}

export function transfersOf(args: readonly unknown[]): readonly object[] | undefined {
  return used ? transfersByCall.get(args) : undefined;
}

/**
 * Throws if a buffer, from any realm, has already been transferred. Node 20 would silently send an empty buffer
 * instead.
 */
export function checkAttached(list: readonly object[] = []): readonly object[] {
  for (const one of list) {
    if (Object.prototype.toString.call(one) === '[object ArrayBuffer]')
      new Uint8Array(one as ArrayBuffer, 0, 0);
  }
  return list;
}
