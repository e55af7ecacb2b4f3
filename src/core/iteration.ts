/** Shared by every iterator, so it is frozen. */
export const ENDED: IteratorReturnResult<undefined> = Object.freeze({ done: true, value: undefined });
