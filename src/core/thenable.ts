export function isObject(value: unknown): value is object {
  return (typeof value === 'object' && value !== null) || typeof value === 'function';
}

export function isThenable(value: unknown): value is PromiseLike<unknown> {
  return isObject(value) && typeof (value as PromiseLike<unknown>).then === 'function';
}

/** Turns a thenable into a native promise and leaves any other value alone, so `instanceof Promise` tells which. */
export function adopt(value: unknown): unknown {
  return value instanceof Promise || !isThenable(value) ? value : Promise.resolve(value);
}
