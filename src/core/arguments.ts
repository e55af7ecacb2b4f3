// Checks the arguments that users pass, and describes values for error messages.
//
// Each `check…` function takes the argument's name for its message, and returns the value if it is valid. A value of
// the wrong type gets a `TypeError`, and a value of the right type that is not allowed gets a `RangeError`.
import { isInstance, propertyOf, tagOf } from './inspect.js';
import { isObject, isPromise } from './thenable.js';

/** Describes any value for a message. It never calls the value's `toString`, and it never throws. */
export function show(value: unknown): string {
  if (typeof value === 'string') return JSON.stringify(value.length > 40 ? `${value.slice(0, 40)}…` : value);
  if (typeof value === 'bigint') return `${value}n`;
  if (typeof value === 'function') return 'a function';
  if (!isObject(value)) return String(value);
  if (isPromise(value) && propertyOf(value, 'then') !== undefined) return 'a promise';
  return tagOf(value) === 'Array' ? 'an array' : 'an object';
}

/** Whether the value is an error. `instanceof` alone would miss an error of another realm, such as `fs` throws under Jest. */
export function isError(value: unknown): value is Error {
  return isInstance(value, Error) || tagOf(value) === 'Error';
}

/** The text with which one of our messages quotes a thrown value. It never throws. */
export function messageOf(error: unknown): string {
  const message = isError(error) ? propertyOf(error, 'message') : undefined;
  // A message need not be a string. Code such as `Object.assign(error, responseBody)` can put anything there.
  return typeof message === 'string' ? message.trimEnd() : show(error);
}

export function wrongType(name: string, expected: string, value: unknown): TypeError {
  return new TypeError(`${name} must be ${expected}, got ${show(value)}`);
}

/** Accepts a number that passes `isValid`. `expected` describes such a number for the message. */
export function checkNumber(
  name: string,
  value: unknown,
  expected: string,
  isValid: (value: number) => boolean,
): number {
  if (typeof value !== 'number') throw wrongType(name, expected, value);
  if (!isValid(value)) throw new RangeError(`${name} must be ${expected}, got ${value}`);
  return value;
}

/** Accepts a whole number from `min` up, or `Infinity`. */
export function checkCount(name: string, value: unknown, min: number): number {
  return checkNumber(name, value, `an integer of at least ${min}`, (n) => n >= min && Math.ceil(n) === n);
}

/** Accepts milliseconds from 0 up, or `Infinity`. */
export function checkDuration(name: string, value: unknown): number {
  return checkNumber(name, value, 'a number of milliseconds, 0 or more', (ms) => ms >= 0);
}

/** Accepts milliseconds above 0, or `Infinity`. */
export function checkPeriod(name: string, value: unknown): number {
  return checkNumber(name, value, 'a number of milliseconds above 0', (ms) => ms > 0);
}

/** Applies an option's default. Unlike `??`, this keeps a `null`, so that the option's check reports the mistake. */
export function orDefault<T>(value: T | undefined, fallback: T): T {
  return value === undefined ? fallback : value;
}

export function checkFunction<F>(name: string, value: F): F {
  if (typeof value !== 'function') throw wrongType(name, 'a function', value);
  return value;
}

/** Accepts a function, or `undefined` for a callback that was left out. */
export function checkCallback<F>(name: string, value: F | undefined): F | undefined {
  return value === undefined ? undefined : checkFunction(name, value);
}

export function checkFlag(name: string, value: unknown, fallback: boolean): boolean {
  if (value === undefined) return fallback;
  if (typeof value !== 'boolean') throw wrongType(name, 'true or false', value);
  return value;
}

/** Accepts one of `choices`. The first choice is the default. */
export function checkChoice<C extends string>(
  name: string,
  value: unknown,
  choices: readonly [C, ...C[]],
): C {
  if (value === undefined) return choices[0];
  if (choices.includes(value as C)) return value as C;
  const error = wrongType(name, `one of ${choices.map(show).join(', ')}`, value);
  throw typeof value === 'string' ? new RangeError(error.message) : error;
}

export function checkOptions(options: unknown, name = 'options'): void {
  if (options !== undefined && (typeof options !== 'object' || options === null)) {
    throw wrongType(name, 'an object', options);
  }
}

/** Other libraries take a bare number where we take options. `meant` is the option that such a number stands for. */
export function refuseBareNumber(options: unknown, meant: string): void {
  if (typeof options === 'number') {
    throw new TypeError(`options must be an object, got ${options}: write { ${meant}: ${options} }`);
  }
}

/** Checks that `options` is an object, and returns its `name` option. */
export function nameIn(options: { readonly name?: string | undefined } | undefined): string | undefined {
  checkOptions(options);
  const name = options?.name;
  if (name !== undefined && typeof name !== 'string') throw wrongType('name', 'a string', name);
  return name;
}

/** How messages refer to an object: by its quoted name, or else by its kind. */
export function labelOf(name: string | undefined, kind: string): string {
  return name === undefined ? kind : `"${name}"`;
}

export function plural(count: number, noun: string): string {
  return `${count} ${noun}${count === 1 ? '' : 's'}`;
}
