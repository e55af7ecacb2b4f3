import { isError } from '../../core/arguments.js';

const DEEPEST = 20;
/** An iterator may have no end. */
const MOST_ITEMS = 10_000;

/**
 * Spells a value so that equal ones read the same, whatever the order of their keys and whichever class made them.
 * It is taken when a call returns, so a later change to the value does not count.
 */
export function spell(value: unknown, within: readonly unknown[] = []): string {
  if (typeof value === 'string') return JSON.stringify(value);
  if (typeof value === 'bigint') return `${value}n`;
  if (typeof value === 'function') return 'a function';
  if (typeof value !== 'object' || value === null) return String(value);
  if (within.includes(value) || within.length > DEEPEST) return '…';
  // millrace's messages tell an object's state at the time, which is no part of the result.
  if (isError(value))
    return `${value.name}: ${String((value as { code?: string | number }).code ?? value.message)}`;
  const inner = (part: unknown): string => spell(part, [...within, value]);
  const unordered = (parts: string[]): string =>
    parts.length === 0 ? '{}' : `{ ${parts.sort().join(', ')} }`;
  const kind = Object.prototype.toString.call(value).slice(8, -1);
  if (kind === 'Date') return `Date(${Number(value)})`;
  if (kind === 'RegExp' || kind === 'URL') return `${kind}(${(value as RegExp | URL).toString()})`;
  if (kind === 'Map')
    return `Map ${unordered(Array.from(value as Map<unknown, unknown>, ([k, v]) => `${inner(k)} => ${inner(v)}`))}`;
  if (kind === 'Set') return `Set ${unordered(Array.from(value as Set<unknown>, inner))}`;
  if (kind === 'ArrayBuffer') return inner(new Uint8Array(value as ArrayBuffer));
  if (kind === 'DataView') {
    const { buffer, byteOffset, byteLength } = value as DataView;
    return inner(new Uint8Array(buffer, byteOffset, byteLength));
  }
  if (kind.endsWith('Array')) return `[${Array.from(value as ArrayLike<unknown>, inner).join(', ')}]`;
  if (typeof (value as Partial<Iterable<unknown>>)[Symbol.iterator] === 'function') {
    const items: unknown[] = [];
    for (const item of value as Iterable<unknown>) if (items.push(item) === MOST_ITEMS) break;
    return inner(items);
  }
  return unordered(Object.entries(value).map(([key, part]) => `${key}: ${inner(part)}`));
}

/** One generated call. */
export interface Call {
  readonly method: string;
  readonly args: readonly unknown[];
}

export function spellCall({ method, args }: Call): string {
  return `${method}(${args.map((arg) => spell(arg)).join(', ')})`;
}

export interface Answer {
  /** As in `gives 3`. */
  readonly text: string;
  readonly error?: unknown;
}

export async function perform(target: object, { method, args }: Call): Promise<Answer> {
  try {
    return {
      text: `gives ${spell(await (Reflect.get(target, method) as (...args: unknown[]) => unknown).apply(target, [...args]))}`,
    };
  } catch (error) {
    return { text: `throws ${spell(error)}`, error };
  }
}
