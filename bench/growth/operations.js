// Rows that many tables share.
import { finishAll } from './tasks.js';

export const waiting = (subject) => subject.stats().waiting;

/** For `reads`: the getters and the methods without arguments that have these names. */
export const readers = (owner, ...keys) =>
  Object.fromEntries(
    keys.map((key) => [
      `${owner}.${key}`,
      (subject) => {
        const value = subject[key];
        return typeof value === 'function' ? value.call(subject) : value;
      },
    ]),
  );

/** For `sweeps`. */
export const disposal = (owner) => ({ [`${owner}[dispose]`]: (subject) => subject[Symbol.dispose]() });

/** For `sweeps`: the ways to stop an object whose tasks are `held`. */
export const stops = (owner) => ({
  [`${owner}.stop, abort`]: (subject) => subject.stop({ mode: 'abort' }),
  [`${owner}[asyncDispose], drain`]: (subject) => [subject[Symbol.asyncDispose](), finishAll()],
});
