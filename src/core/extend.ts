/**
 * The same as `{ ...base, ...more }`, for code that runs on every call. On Node 20, a spread that adds a field gives
 * the object a new hidden class each time. That made a call through an actor four times slower.
 */
export function extend<B extends object | undefined, M extends object>(base: B, more: M): NonNullable<B> & M {
  return Object.assign({}, base, more) as NonNullable<B> & M;
}
