export function isObject(value: unknown): value is object {
  return (typeof value === 'object' && value !== null) || typeof value === 'function';
}

export function isThenable(value: unknown): value is PromiseLike<unknown> {
  return isObject(value) && typeof (value as PromiseLike<unknown>).then === 'function';
}

/** Whether it is a promise of any realm or of zone.js, which `instanceof` would miss, and not just a thenable. */
export function isPromise(value: unknown): value is Promise<unknown> {
  return (
    value instanceof Promise ||
    (isThenable(value) && (value as Promise<unknown>)[Symbol.toStringTag] === 'Promise')
  );
}

/** Turns a thenable into a `Promise` and leaves any other value alone, so `instanceof Promise` tells which. */
export function adopt(value: unknown): unknown {
  return value instanceof Promise || !isThenable(value) ? value : Promise.resolve(value);
}
