// One set of calls runs many times, and a method may change its arguments. They are put back in place and never copied,
// since their identity may matter too, as that of a key does.

type Undo = () => void;

export const isPlain = (value: object): boolean =>
  Object.getPrototypeOf(Object.getPrototypeOf(value) ?? value) === null;

/** What `value` holds, and how to make it hold that again. A class's state is its own affair. */
function contentOf(value: object): [parts: unknown[], undo: Undo] | undefined {
  if (value instanceof Map) {
    const entries = [...(value as Map<unknown, unknown>)];
    return [entries.flat(), () => (value.clear(), entries.forEach(([key, part]) => value.set(key, part)))];
  }
  if (value instanceof Set) {
    const members = [...(value as Set<unknown>)];
    return [members, () => (value.clear(), members.forEach((member) => value.add(member)))];
  }
  if (value instanceof Date) {
    const time = value.getTime();
    return [[], () => value.setTime(time)];
  }
  if (ArrayBuffer.isView(value)) {
    const bytes = new Uint8Array(value.buffer, value.byteOffset, value.byteLength);
    const before = bytes.slice();
    // A buffer that was transferred has no bytes left.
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

/** Gives the function that makes `values`, and all the data in them, as they are now. */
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
