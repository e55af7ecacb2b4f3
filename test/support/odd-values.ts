// Values that break code which inspects them carelessly. Never give one to `expect`, which would inspect it too.
/* oxlint-disable unicorn/no-thenable -- Hostile thenables are the point of this file. */
import { TimeoutError } from 'millrace';
import { throws } from './async.js';

/** What the getters and methods of these values throw. */
export const TRAP = new Error('an odd value was inspected');

const withTrap = <T extends object>(value: T, key: PropertyKey) =>
  Object.defineProperty(value, key, { get: throws(TRAP) });

function revokedProxy() {
  const { proxy, revoke } = Proxy.revocable({}, {});
  revoke();
  return proxy;
}

type Makers = Record<string, () => unknown>;

/** A promise can be resolved with each of these. */
export const ODD_RESULTS: Makers = {
  'an object with no prototype': () => Object.create(null),
  'an object whose prototype cannot be read': () => new Proxy({}, { getPrototypeOf: throws(TRAP) }),
  'an object whose tag getter throws': () => withTrap({}, Symbol.toStringTag),
};

/** Awaiting each of these throws. */
export const UNAWAITABLE: Makers = {
  'a revoked Proxy': revokedProxy,
  'an object whose then getter throws': () => withTrap({}, 'then'),
  'a promise whose constructor getter throws': () => withTrap(Promise.resolve(), 'constructor'),
  'a Proxy of a promise': () => new Proxy(Promise.resolve(), {}),
  'a Promise subclass whose then throws': () =>
    new (class extends Promise<void> {
      override then = throws(TRAP);
    })((resolve) => resolve()),
  'a Promise subclass whose constructor throws when then calls it': () => {
    let count = 0;
    return new (class extends Promise<void> {
      constructor(executor) {
        if (count++ > 0) throw TRAP;
        super(executor);
      }
    })((resolve) => resolve());
  },
};

/**
 * A `then` that calls back synchronously, more than once, and with both a value and an error. It returns no
 * promise.
 */
function unrulyThen(onValue, onError) {
  onValue?.('first');
  onValue?.('second');
  onError?.(TRAP);
}

/** Awaiting each of these gives 'first'. */
export const UNRULY_PROMISES: Makers = {
  'a promise whose then was replaced': () => Object.assign(Promise.resolve('first'), { then: unrulyThen }),
  'a Promise subclass with an unruly then': () =>
    Object.assign(new (class extends Promise<string> {})((resolve) => resolve('first')), {
      then: unrulyThen,
    }),
};

/** Values to throw, or to use as the reason of a signal. */
export const ODD_ERRORS: Makers = {
  ...Object.fromEntries(
    ['name', 'message', 'code', 'cause', 'stack', 'constructor'].map((key) => [
      `an error whose ${key} getter throws`,
      () => withTrap(new Error(), key),
    ]),
  ),
  'an error of ours whose stack getter throws': () => withTrap(new TimeoutError(), 'stack'),
  'an AbortError whose cause getter throws': () =>
    withTrap(Object.assign(new Error(), { name: 'AbortError' }), 'cause'),
  'a frozen error': () => Object.freeze(new Error()),
  'a frozen error of ours': () => Object.freeze(new TimeoutError()),
  'a symbol': () => Symbol('odd'),
  ...ODD_RESULTS,
  ...UNAWAITABLE,
};
