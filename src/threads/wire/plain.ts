// Quick tests of whether a value is plain data. Such a value can be batched or written to shared memory, and the result
// is the same as if the value had been cloned by itself.

const MAX_PARTS = 48;
const MAX_STRING_LENGTH = 16_384;

let partsLeft = 0;

export function isBareObject(value: object): value is Record<string, unknown> {
  return Object.getPrototypeOf(value) === Object.prototype;
}

/**
 * Whether `array` is an ordinary array of at most `most` items, with no holes and no extra fields like a regex match's.
 */
export function isBareArray(array: unknown[], most: number): boolean {
  if (Object.getPrototypeOf(array) !== Array.prototype || array.length > most) return false;
  return Object.values(array).length === array.length && !array.includes(undefined);
}

function isSmallAndUnshared(value: unknown, seen: Set<unknown>): boolean {
  if (typeof value === 'string') return value.length <= MAX_STRING_LENGTH;
  if (typeof value !== 'object' || value === null) return true;
  if (seen.has(value)) return false;
  seen.add(value);
  if (Array.isArray(value) ? !isBareArray(value, partsLeft) : !isBareObject(value)) return false;
  const parts: unknown[] = Object.values(value);
  partsLeft -= parts.length;
  if (partsLeft < 0) return false;
  for (const part of parts) if (!isSmallAndUnshared(part, seen)) return false;
  return true;
}

/**
 * Whether `args` are small and share no object with `seen`. Their objects are added to `seen`. If two calls that share
 * an object were cloned in one message, the first method could change what the second receives.
 */
export function areSmallAndUnshared(args: readonly unknown[], seen: Set<unknown>): boolean {
  partsLeft = MAX_PARTS;
  try {
    for (const arg of args) if (!isSmallAndUnshared(arg, seen)) return false;
    return true;
  } catch {
    // A getter threw. The call is then sent alone, so that the error fails only this call.
    return false;
  }
}
