// Sends errors between threads. A structured clone of an error loses its `code`, its other fields, and any `name` that
// is not built in. So we take an error apart on one side, and build it again on the other.
import { isError, messageOf, show } from '../../core/arguments.js';
import * as ours from '../../core/errors.js';
import { withCause } from '../../core/failure.js';

/** Any thrown value, in a form that can be cloned. */
export type PackedError =
  | { readonly value: unknown }
  | {
      readonly name: string;
      /** The name of the class to create on the other side. */
      readonly className: string;
      readonly message: string;
      readonly stack: string | undefined;
      readonly fields: readonly (readonly [key: string, value: PackedError, isEnumerable: boolean])[];
      readonly cause: PackedError | undefined;
      readonly errors: readonly PackedError[] | undefined;
    };

/** The classes for which `instanceof` still works on the other side. A subclass must come after its base class. */
const CLASSES: readonly (new () => Error)[] = [
  EvalError,
  TypeError,
  RangeError,
  SyntaxError,
  ReferenceError,
  URIError,
  ours.MillraceError,
  ours.ChannelClosedError,
  ours.CircuitOpenError,
  ours.DeadlockError,
  ours.OverflowError,
  ours.StoppedError,
  ours.TimeoutError,
];
/** A minifier may rename a class, so the key is the `name` of an instance. */
const BY_NAME = /* @__PURE__ */ new Map(/* @__PURE__ */ CLASSES.map((Class) => [new Class().name, Class]));
const MAX_DEPTH = 16;
/** The fields of a `SuppressedError`, which are not enumerable. */
const SUPPRESSED_PARTS = ['error', 'suppressed'];
const { SuppressedError: NativeSuppressedError } = globalThis as unknown as {
  SuppressedError?: new () => Error;
};
const STANDARD_FIELDS = ['name', 'message', 'stack', 'cause'];

/** Under Jest, a `DOMException` such as an abort's reason is not an instance of `Error`, so we test for it separately. */
function isAnyError(value: unknown): value is Error {
  return isError(value) || Object.prototype.toString.call(value) === '[object DOMException]';
}

/** A subclass often has a name of its own. Such an error is sent as the nearest class that both sides know. */
function classNameOf(error: Error): string {
  const name = String(error.name);
  if (BY_NAME.has(name)) return name;
  if (error instanceof AggregateError) return 'AggregateError';
  if (NativeSuppressedError !== undefined && error instanceof NativeSuppressedError) return 'SuppressedError';
  let nearest = name;
  for (const [className, Class] of BY_NAME) if (error instanceof Class) nearest = className;
  return nearest;
}

function packValue(value: unknown): PackedError | undefined {
  try {
    return { value: structuredClone(value) };
  } catch {
    return undefined;
  }
}

function packError(error: Error, ancestors: readonly unknown[]): PackedError {
  const inner = (part: unknown): PackedError | undefined => {
    if (!isAnyError(part)) return packValue(part);
    return ancestors.includes(part) || ancestors.length > MAX_DEPTH
      ? undefined
      : packError(part, [...ancestors, part]);
  };
  const fieldOf = (key: string): PackedError | undefined => {
    try {
      return inner(Reflect.get(error, key));
    } catch {
      return undefined;
    }
  };
  const { errors } = error as Partial<AggregateError>;
  const className = classNameOf(error);
  const isAggregate = className === 'AggregateError' && Array.isArray(errors);
  const keys = new Set([...Object.keys(error), ...('code' in error ? ['code'] : [])]);
  const hiddenKeys = className === 'SuppressedError' ? SUPPRESSED_PARTS.filter((key) => !keys.has(key)) : [];
  return {
    name: String(error.name),
    className,
    message: String(error.message),
    stack: typeof error.stack === 'string' ? error.stack : undefined,
    fields: [...keys, ...hiddenKeys].flatMap((key) => {
      const field = STANDARD_FIELDS.includes(key) ? undefined : fieldOf(key);
      return field === undefined ? [] : [[key, field, keys.has(key)] as const];
    }),
    cause: 'cause' in error ? fieldOf('cause') : undefined,
    errors: isAggregate ? errors.flatMap((one) => inner(one) ?? []) : undefined,
  };
}

/** Makes any thrown value cloneable. It leaves out a field that cannot be read or cloned, and never throws. */
export function pack(error: unknown): PackedError {
  try {
    const packed = isAnyError(error) ? packError(error, [error]) : packValue(error);
    if (packed !== undefined) return packed;
  } catch {
    // One of the error's getters threw, so we send a description of the error instead.
  }
  return packError(cloneError(`what was thrown (${show(error)})`, undefined), []);
}

export function unpack(packed: PackedError): unknown {
  if ('value' in packed) return packed.value;
  const { name, className, message, stack, fields, cause, errors } = packed;
  const Class = (className === 'SuppressedError' ? NativeSuppressedError : BY_NAME.get(className)) ?? Error;
  const error = errors === undefined ? new Class() : new AggregateError(errors.map(unpack));
  const define = (key: string, value: unknown, enumerable: boolean): unknown =>
    Object.defineProperty(error, key, { value, enumerable, writable: true, configurable: true });
  if (error.name !== name) define('name', name, false);
  define('message', message, false);
  define('stack', stack, false);
  for (const [key, field, isEnumerable] of fields) define(key, unpack(field), isEnumerable);
  return cause === undefined ? error : withCause(error, unpack(cause));
}

/** The error for a value that cannot be sent. It has the same name as the platform's error for that case. */
export function cloneError(what: string, cause: unknown): Error {
  const why = cause === undefined ? '' : `: ${messageOf(cause)}`;
  const error = new Error(
    `${what} cannot be sent to another thread${why}`,
    cause === undefined ? {} : { cause },
  );
  error.name = 'DataCloneError';
  return error;
}
