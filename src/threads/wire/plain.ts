// A quick look at a value, to tell whether it may take a short cut that nobody could notice.

const MOST_PARTS = 48;
const MAX_STRING_LENGTH = 16_384;

let partsLeft = 0;

export function isBareObject(value: object): value is Record<string, unknown> {
  return Object.getPrototypeOf(value) === Object.prototype;
}

/** False if it has more than `most` items, or holes, or fields as a match has. */
export function isBareArray(array: unknown[], most: number): boolean {
  if (Object.getPrototypeOf(array) !== Array.prototype || array.length > most) return false;
  return Object.values(array).length === array.length && !array.includes(undefined);
}

function isApart(value: unknown, seen: Set<unknown>): boolean {
  if (typeof value === 'string') return value.length <= MAX_STRING_LENGTH;
  if (typeof value !== 'object' || value === null) return true;
  if (seen.has(value)) return false;
  seen.add(value);
  if (Array.isArray(value) ? !isBareArray(value, partsLeft) : !isBareObject(value)) return false;
  const parts: unknown[] = Object.values(value);
  partsLeft -= parts.length;
  if (partsLeft < 0) return false;
  for (const part of parts) if (!isApart(part, seen)) return false;
  return true;
}

/**
 * Whether `args` are small, and share no object with those in `seen`, which it adds to.
 * One clone of two calls that shared an object would let the first change it for the second.
 */
export function areApart(args: readonly unknown[], seen: Set<unknown>): boolean {
  partsLeft = MOST_PARTS;
  try {
    for (const arg of args) if (!isApart(arg, seen)) return false;
    return true;
  } catch {
    // A getter threw, as it will again for this call alone.
    return false;
  }
}
