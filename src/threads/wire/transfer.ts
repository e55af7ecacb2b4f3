import { wrongType } from '../../core/arguments.js';

const lists = new WeakMap<object, readonly object[]>();
/** Most programs transfer nothing, and then pay for no lookup. */
let used = false;

/**
 * Marks an argument or a result so that what `list` names, such as its `ArrayBuffer`s, is moved and not copied.
 * It gives `value`, which must be the whole argument or result. An argument moves when its call is handed to a thread.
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

/** What is to move with `values`. A mark is good for one message. */
export function takeTransfers(values: readonly unknown[]): object[] {
  if (!used) return [];
  const all = new Set(values.flatMap((value) => lists.get(value as object) ?? []));
  for (const value of values) lists.delete(value as object);
  // Node 20 would send an empty one in its place.
  for (const one of all) if (one instanceof ArrayBuffer && one.byteLength === 0) new Uint8Array(one);
  return [...all];
}
