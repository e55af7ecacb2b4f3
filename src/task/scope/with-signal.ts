import type { Context, TaskContext } from '../../core/run/context.js';

const GET_SIGNAL = Symbol('get signal');

// A getter in an object literal is a new function each time, which gives each object a shape of its own in V8. That
// would cost more than the rest of a scope. So all the objects share this one getter.
const SIGNAL_PROPERTY: PropertyDescriptor = {
  get(this: { [GET_SIGNAL]: () => AbortSignal }) {
    return this[GET_SIGNAL]();
  },
  enumerable: true,
  configurable: true,
};

/** Adds a `signal` property to `members`. Making a signal is slow, so it is made only if the property is read. */
export function withSignal<T extends object>(context: Context, members: T): T & TaskContext {
  Object.defineProperty(members, GET_SIGNAL, { value: () => context.signal, configurable: true });
  return Object.defineProperty(members, 'signal', SIGNAL_PROPERTY) as T & TaskContext;
}
