// A quick look at a value, to tell whether it may take a short cut that nobody could notice.

const MOST_PARTS = 48;

let partsLeft = 0;

function isPlain(value: unknown, seen: Set<unknown>, accepts: (leaf: unknown) => boolean): boolean {
  if (typeof value !== 'object' || value === null) return accepts(value);
  if (seen.size === seen.add(value).size) return false;
  const isArray = Array.isArray(value);
  if (Object.getPrototypeOf(value) !== (isArray ? Array.prototype : Object.prototype)) return false;
  if (isArray && value.length > partsLeft) return false;
  const parts: unknown[] = Object.values(value);
  // An array may have holes, or fields as a match has.
  if ((partsLeft -= parts.length) < 0 || (isArray && !isDense(value, parts.length))) return false;
  for (const part of parts) if (!isPlain(part, seen, accepts)) return false;
  return true;
}

function isDense(array: unknown[], count: number): boolean {
  return count === array.length && !array.includes(undefined);
}

const anything = (): boolean => true;

/**
 * Whether `args` are small, and share no object with those in `seen`, which it adds to.
 * One clone of two calls that shared an object would let the first change it for the second.
 */
export function areApart(args: readonly unknown[], seen: Set<unknown>): boolean {
  partsLeft = MOST_PARTS;
  try {
    for (const arg of args) if (!isPlain(arg, seen, anything)) return false;
    return true;
  } catch {
    // A getter threw, as it will again for this call alone.
    return false;
  }
}

const isJsonLeaf = (leaf: unknown): boolean =>
  typeof leaf === 'number'
    ? Number.isFinite(leaf) && !Object.is(leaf, -0)
    : typeof leaf === 'string'
      ? leaf.length < 256
      : typeof leaf === 'boolean' || leaf === null;

/** Its JSON, if it is small and that parses to just what a clone would be. It may throw. */
export function jsonOf(value: unknown): string | undefined {
  partsLeft = MOST_PARTS;
  return isPlain(value, new Set(), isJsonLeaf) ? JSON.stringify(value) : undefined;
}
