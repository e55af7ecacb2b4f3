import { isObject, isPromise } from './thenable.js';

/** Renders any value for a message, without running its code. */
export function show(value: unknown): string {
  if (typeof value === 'string') return JSON.stringify(value.length > 40 ? `${value.slice(0, 40)}…` : value);
  if (typeof value === 'bigint') return `${value}n`;
  if (typeof value === 'function') return 'a function';
  if (!isObject(value)) return String(value);
  if (isPromise(value)) return 'a promise';
  return Array.isArray(value) ? 'an array' : 'an object';
}

/** Whether it is an error of any realm, as those of Jest's `fs` are. */
export function isError(value: unknown): value is Error {
  return value instanceof Error || Object.prototype.toString.call(value) === '[object Error]';
}

export function messageOf(error: unknown): string {
  // `Object.assign(error, body)` can leave anything there.
  return isError(error) && typeof error.message === 'string' ? error.message.trimEnd() : show(error);
}

export function wrongType(name: string, expected: string, value: unknown): TypeError {
  return new TypeError(`${name} must be ${expected}, got ${show(value)}`);
}

/** Throws a `TypeError` for what is not a number, and a `RangeError` for a number that fails `valid`. */
export function checkNumber(
  name: string,
  value: unknown,
  expected: string,
  valid: (value: number) => boolean,
): number {
  if (typeof value !== 'number') throw wrongType(name, expected, value);
  if (!valid(value)) throw new RangeError(`${name} must be ${expected}, got ${value}`);
  return value;
}

/** A whole number from `min` up, or `Infinity`. */
export function checkCount(name: string, value: unknown, min: number): number {
  return checkNumber(name, value, `an integer of at least ${min}`, (n) => n >= min && Math.ceil(n) === n);
}

/** Milliseconds from 0 up, or `Infinity`. */
export function checkDuration(name: string, value: unknown): number {
  return checkNumber(name, value, 'a number of milliseconds, 0 or more', (ms) => ms >= 0);
}

export function checkPeriod(name: string, value: unknown): number {
  return checkNumber(name, value, 'a number of milliseconds above 0', (ms) => ms > 0);
}

/** Not `??`, which would take a `null` for the default and so hide a mistake. */
export function orDefault<T>(value: T | undefined, fallback: T): T {
  return value === undefined ? fallback : value;
}

export function checkFunction<F>(name: string, value: F): F {
  if (typeof value !== 'function') throw wrongType(name, 'a function', value);
  return value;
}

export function checkCallback<F>(name: string, value: F | undefined): F | undefined {
  return value === undefined ? undefined : checkFunction(name, value);
}

export function checkFlag(name: string, value: unknown, fallback: boolean): boolean {
  if (value === undefined) return fallback;
  if (typeof value !== 'boolean') throw wrongType(name, 'true or false', value);
  return value;
}

/** One of `choices`. The first is the default. */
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

/** Checks that `options` is an object, and gives its `name`. */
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
