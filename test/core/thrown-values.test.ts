// How millrace reads thrown values, and which fields it puts on its own errors.
import { runInNewContext } from 'node:vm';
import { CircuitBreaker, CircuitOpenError } from 'millrace';
import { expect, it } from 'vitest';
import { isCancellation, withCause } from '../../src/core/failure.js';
import { throws } from '../support/async.js';

it.each([
  ['an error of another realm', runInNewContext('new Error("down")'), 'down'],
  ['a DOMException', new DOMException('down'), 'down'],
  ['a message that ends in a line break', new Error('down\n'), 'down'],
  ['an error whose message is a list', Object.assign(new Error(), { message: ['down'] }), 'an object'],
  ['an error with no message', Object.assign(new Error(), { message: undefined }), 'an object'],
])("an open circuit's message describes %s", async (_, error, text) => {
  const breaker = new CircuitBreaker({ threshold: 1, cooldown: 60_000 });
  await expect(breaker.run(throws(error))).rejects.toBe(error);
  const refusal = await breaker.run(() => {}).catch((thrown: unknown) => thrown);
  expect(refusal).toBeInstanceOf(CircuitOpenError);
  expect((refusal as Error).message.split(', after: ')[1]).toBe(text);
});

it('a CircuitOpenError can be made with no options', () => {
  expect(new CircuitOpenError('why').retryAfter).toBe(0);
});

it('a cause that is added later has the same property descriptor as a cause given to the constructor', () => {
  const causeOf = (error: Error) => Object.getOwnPropertyDescriptor(error, 'cause');
  expect(causeOf(withCause(new Error(), 'why'))).toEqual(causeOf(new Error('', { cause: 'why' })));
});

it('an error with no cause is not a cancellation of an abort with no reason', () => {
  expect(isCancellation(new Error('news'), undefined)).toBe(false);
  expect(isCancellation(new Error('gave up', { cause: null }), null)).toBe(true);
});
