import { wrongType } from './arguments.js';

/**
 * Every class whose instances users hold has a tag. Vue's `reactive` leaves such an object alone,
 * and would otherwise wrap it in a proxy, through which private fields cannot be read.
 */
export function tag(Class: { prototype: object }, value: string): void {
  Object.defineProperty(Class.prototype, Symbol.toStringTag, { value, writable: true, configurable: true });
}

/** `wrongType` where an object of ours is expected. Another copy's has the same tag, and state that we cannot reach. */
export function notOurs(name: string, expected: string, value: unknown, ...kinds: string[]): TypeError {
  const kind = Object.prototype.toString.call(value).slice('[object '.length, -1);
  if (!kinds.includes(kind)) return wrongType(name, expected, value);
  return new TypeError(
    `${name} is a ${kind} from another copy of millrace: make it with the copy that takes it`,
  );
}
