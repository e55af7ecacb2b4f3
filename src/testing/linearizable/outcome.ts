// Makes a generated call, and turns its result into text that can be compared with the model's result.
import { isError } from '../../core/arguments.js';
import type { Failure } from '../../core/failure.js';
import { propertyOf } from '../../core/inspect.js';
import { isPlain } from './arguments.js';

const DEEPEST = 20;
/** An iterator may be endless, so we compare only this many of its items. */
const MOST_ITEMS = 10_000;

/**
 * Formats a value so that equal values give the same text, whatever their class or the order of their keys. We format a
 * result as its call returns, so a later change to the value does not count. `onHidden` is called with each object whose
 * content cannot be seen.
 */
export function formatValue(
  value: unknown,
  onHidden?: (part: object) => void,
  within: readonly unknown[] = [],
): string {
  if (typeof value === 'string') return JSON.stringify(value);
  if (typeof value === 'bigint') return `${value}n`;
  if (typeof value === 'function') return 'a function';
  if (typeof value !== 'object' || value === null) return String(value);
  if (within.includes(value) || within.length > DEEPEST) return '…';
  // millrace's messages describe an object's state, which varies with the schedule. So we prefer an error's code.
  if (isError(value))
    return `${value.name}: ${String((value as { code?: string | number }).code ?? value.message)}`;
  const inner = (part: unknown): string => formatValue(part, onHidden, [...within, value]);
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
    for (const item of value as Iterable<unknown>) {
      items.push(item);
      if (items.length === MOST_ITEMS) break;
    }
    return inner(items);
  }
  const { toJSON } = value as { toJSON?: unknown };
  const json: unknown = typeof toJSON === 'function' ? toJSON.call(value) : value;
  if (Object.keys(value).length === 0) {
    if (json !== value) return inner(json);
    if (!isPlain(value)) onHidden?.(value);
  }
  const fields = { ...(typeof json === 'object' ? json : { toJSON: json }), ...value };
  return unordered(Object.entries(fields).map(([key, part]) => `${key}: ${inner(part)}`));
}

/** One generated call. */
export interface GeneratedCall {
  readonly method: string;
  readonly args: readonly unknown[];
}

export function formatCall({ method, args }: GeneratedCall): string {
  return `${method}(${args.map((arg) => formatValue(arg)).join(', ')})`;
}

export interface Answer {
  /** The outcome as text, such as `gives 3`. */
  readonly text: string;
  readonly failure?: Failure;
  /** A part of the result whose content cannot be seen. */
  readonly hidden?: object | undefined;
}

export async function perform(target: object, { method, args }: GeneratedCall): Promise<Answer> {
  try {
    const returned = (Reflect.get(target, method) as (...args: unknown[]) => unknown).apply(target, [
      ...args,
    ]);
    // Another call may start in the same tick, and change a returned object before an `await` would resume.
    const result = propertyOf(returned, 'then') === undefined ? returned : await returned;
    let hidden: object | undefined;
    const text = `gives ${formatValue(result, (part) => (hidden = part))}`;
    return { text, hidden };
  } catch (error) {
    return { text: `throws ${formatValue(error)}`, failure: { error } };
  }
}

/** Whether the call threw one of `failures`, or an error that has one among its causes. */
export function isCausedBy({ failure }: Answer, failures: ReadonlySet<unknown>): boolean {
  const chain = new Set(failure && [failure.error]);
  for (const error of chain) {
    if (failures.has(error)) return true;
    const { cause, errors } = Object(error) as { cause?: unknown; errors?: unknown };
    for (const inner of [cause, ...(Array.isArray(errors) ? errors : [])]) chain.add(inner);
  }
  return false;
}
