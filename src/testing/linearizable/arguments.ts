// Restores the arguments of generated calls. One set of calls runs many times, and a method may change its arguments.
// We restore each argument in place and never copy it, because its identity may matter, as it does for a map's key.

type Undo = () => void;

export const isPlain = (value: object): boolean =>
  Object.getPrototypeOf(Object.getPrototypeOf(value) ?? value) === null;

/** Returns the values inside `value`, and a function that puts them back. We cannot safely restore other classes. */
function contentOf(value: object): [parts: unknown[], undo: Undo] | undefined {
  if (value instanceof Map) {
    const entries = [...(value as Map<unknown, unknown>)];
    const undo = (): void => {
      value.clear();
      for (const [key, part] of entries) value.set(key, part);
    };
    return [entries.flat(), undo];
  }
  if (value instanceof Set) {
    const members = [...(value as Set<unknown>)];
    const undo = (): void => {
      value.clear();
      for (const member of members) value.add(member);
    };
    return [members, undo];
  }
  if (value instanceof Date) {
    const time = value.getTime();
    return [[], () => value.setTime(time)];
  }
  if (ArrayBuffer.isView(value)) {
    const bytes = new Uint8Array(value.buffer, value.byteOffset, value.byteLength);
    const before = bytes.slice();
    // If the method has transferred the buffer, the view is empty and cannot be restored.
    return [[], () => bytes.length > 0 && bytes.set(before)];
  }
  if (!Array.isArray(value) && !isPlain(value)) return undefined;
  const own = Reflect.ownKeys(value).map(
    (key) => [key, Reflect.getOwnPropertyDescriptor(value, key) ?? {}] as const,
  );
  const undo = (): void => {
    for (const key of Reflect.ownKeys(value)) Reflect.deleteProperty(value, key);
    for (const [key, descriptor] of own) Reflect.defineProperty(value, key, descriptor);
  };
  return [own.map(([, descriptor]): unknown => descriptor.value), undo];
}

/** Returns a function that restores `values`, and all the data inside them, to their present state. */
export function remember(values: readonly unknown[]): Undo {
  const undos: Undo[] = [];
  const found = new Set(values);
  for (const value of found) {
    const content = typeof value === 'object' && value !== null ? contentOf(value) : undefined;
    if (content === undefined) continue;
    for (const part of content[0]) found.add(part);
    undos.push(content[1]);
  }
  return () => undos.forEach((undo) => undo());
}
