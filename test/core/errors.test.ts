import {
  Channel,
  ChannelClosedError,
  DeadlockError,
  MillraceError,
  OverflowError,
  StoppedError,
  TimeoutError,
} from 'millrace';
import { expect, it } from 'vitest';

it.each([
  [MillraceError, 'MillraceError', 'ERR_MILLRACE'],
  [ChannelClosedError, 'ChannelClosedError', 'ERR_CHANNEL_CLOSED'],
  [TimeoutError, 'TimeoutError', 'ERR_TIMEOUT'],
  [StoppedError, 'StoppedError', 'ERR_STOPPED'],
  [OverflowError, 'OverflowError', 'ERR_OVERFLOW'],
  [DeadlockError, 'DeadlockError', 'ERR_DEADLOCK'],
])('%o has its name and code', (Kind, name, code) => {
  const error = new Kind('why', { cause: 0 });
  expect(error).toBeInstanceOf(MillraceError);
  expect(error).toMatchObject({ name, code, message: 'why', cause: 0 });
  expect(error.stack).toMatch(new RegExp(`^${name}: why`));
});

it.each([
  ['text', '"text"'],
  ['x'.repeat(40), `"${'x'.repeat(40)}"`],
  ['x'.repeat(41), `"${'x'.repeat(40)}…"`],
  [5n, '5n'],
  [true, 'true'],
  [Symbol('s'), 'Symbol(s)'],
  [() => {}, 'a function'],
  [[1], 'an array'],
  [Promise.resolve(), 'a promise'],
  [Object.create(null), 'an object'],
])('a message can show the bad value %o', (capacity, shown) => {
  expect(() => new Channel({ capacity })).toThrow(
    new TypeError(`capacity must be an integer of at least 0, got ${shown}`),
  );
});
