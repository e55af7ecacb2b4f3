// The `Symbol.toStringTag` of our classes.
import { wrongType } from './arguments.js';
import { tagOf } from './inspect.js';

/**
 * Call this for every class whose instances users hold. Vue's `reactive` wraps an ordinary object in a proxy, and
 * private fields cannot be read through a proxy. Vue leaves an object alone if it has a tag of its own.
 */
export function tag(Class: { prototype: object }, value: string): void {
  Object.defineProperty(Class.prototype, Symbol.toStringTag, { value, writable: true, configurable: true });
}

/**
 * The error for an argument that should have been one of our objects, with one of `tags`. If a program has loaded two
 * copies of millrace, the argument may be of the right class but from the other copy, whose private state we cannot
 * reach. "Must be a RateLimiter" would then be baffling, so that case gets its own message, which gives the cures.
 */
export function notOurs(name: string, expected: string, value: unknown, ...tags: string[]): TypeError {
  const actualTag = tagOf(value);
  if (!tags.includes(actualTag)) return wrongType(name, expected, value);
  return new TypeError(
    `${name} is a ${actualTag} from another copy of millrace: make it with the copy that takes it, or load only one ` +
      "copy. In Next.js, add 'millrace' to serverExternalPackages. Elsewhere, look for a second copy with `npm ls millrace`",
  );
}
