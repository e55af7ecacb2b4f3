import { show } from '../../core/arguments.js';
import { isPlain } from '../linearizable/arguments.js';

const MOST_PARTS = 5;
const DEEPEST = 2;

/**
 * Describes a value for a row of the timeline, with the contents of arrays and plain objects. Only the run that is
 * described has a timeline, and that run must behave like the run that failed. So this calls no getter or iterator.
 */
export function preview(value: unknown, depth = 0): string {
  if (typeof value !== 'object' || value === null || depth >= DEEPEST) return show(value);
  try {
    const isArray = Array.isArray(value);
    if (!isArray && !isPlain(value)) return show(value);
    const keys = Object.keys(value);
    const parts = keys.slice(0, MOST_PARTS).map((key) => {
      const property = Reflect.getOwnPropertyDescriptor(value, key);
      const text = property?.get === undefined ? preview(property?.value, depth + 1) : 'a getter';
      return isArray ? text : `${key}: ${text}`;
    });
    if (keys.length > MOST_PARTS) parts.push('…');
    if (isArray) return `[${parts.join(', ')}]`;
    return parts.length === 0 ? '{}' : `{ ${parts.join(', ')} }`;
  } catch {
    // A proxy can throw from any of these operations.
    return show(value);
  }
}
