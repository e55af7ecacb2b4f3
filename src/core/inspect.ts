// Ways to look at a value that came from the user's code, such as a thrown error or the reason of a signal.
//
// Even a plain read can throw, because the value may have a getter or be a revoked Proxy. We often inspect an error
// just before we reject its caller and release its slot, and an exception there would skip both steps. So inspect such
// a value only through these functions, or through helpers that are built on them. None of them throws.

/** `value?.[key]`, or `undefined` if the read throws. */
export function propertyOf(value: unknown, key: PropertyKey): unknown {
  try {
    return (value as Record<PropertyKey, unknown> | null | undefined)?.[key];
  } catch {
    return undefined;
  }
}

/** `value instanceof Class`, or false if the value's prototype cannot be read. */
export function isInstance<T>(value: unknown, Class: abstract new (...args: never[]) => T): value is T {
  try {
    return value instanceof Class;
  } catch {
    return false;
  }
}

/** The `X` of `[object X]`, such as 'Error' or 'Array'. It is 'Object' if the value's tag cannot be read. */
export function tagOf(value: unknown): string {
  try {
    return Object.prototype.toString.call(value).slice('[object '.length, -1);
  } catch {
    return 'Object';
  }
}
