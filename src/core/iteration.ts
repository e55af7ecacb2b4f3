// Results are written `{ value, done }`: in that order V8 knows the shape, and resolves a promise without looking for `then`.

/** Shared by every iterator, so it is frozen. */
export const ENDED: IteratorReturnResult<undefined> = Object.freeze({ value: undefined, done: true });
