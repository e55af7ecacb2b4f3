// Write every iterator result as `{ value, done }`, in that order. V8 recognises that shape, and can resolve a promise
// with it without first looking for a `then` method.

/** The result of an iterator that has ended. Every iterator returns this same object, so it is frozen. */
export const ENDED: IteratorReturnResult<undefined> = Object.freeze({ value: undefined, done: true });
