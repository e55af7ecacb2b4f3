import { wrongType } from '../../core/arguments.js';

const lists = new WeakMap<object, readonly object[]>();
/** By the arguments of a call. */
const claims = new WeakMap<readonly unknown[], readonly object[]>();
/** Most programs transfer nothing, and then pay for no lookup. */
let used = false;

/**
 * Marks an argument or a result so that what `list` names, such as its `ArrayBuffer`s, is moved and not copied.
 * It gives `value`, which must be the whole argument or result. The mark is for the next call that is made with it,
 * and an argument moves when that call is handed to a thread.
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

/** What is to move with `values`. A mark is good for one use. */
export function takeTransfers(values: readonly unknown[]): object[] {
  if (!used) return [];
  const all = new Set(values.flatMap((value) => lists.get(value as object) ?? []));
  for (const value of values) lists.delete(value as object);
  return [...all];
}

/** Makes the marks on `args` this call's, as it is made. An earlier call that is still queued may have the same value. */
export function claimTransfers(args: readonly unknown[]): void {
  if (hasTransfers(args)) claims.set(args, takeTransfers(args));
}

export function transfersOf(args: readonly unknown[]): readonly object[] | undefined {
  return used ? claims.get(args) : undefined;
}

/** Throws for a buffer, of any realm, that has moved already. Node 20 would send an empty one in its place. */
export function checkAttached(list: readonly object[] = []): readonly object[] {
  for (const one of list) {
    if (Object.prototype.toString.call(one) === '[object ArrayBuffer]')
      new Uint8Array(one as ArrayBuffer, 0, 0);
  }
  return list;
}
