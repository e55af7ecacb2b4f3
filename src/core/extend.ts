/**
 * `{ ...base, ...more }`, for a path that every call takes. On Node 20 a spread that adds a field has a new shape
 * each time, which makes a call through an actor four times slower.
 */
export function extend<B extends object | undefined, M extends object>(base: B, more: M): NonNullable<B> & M {
  return Object.assign({}, base, more) as NonNullable<B> & M;
}
