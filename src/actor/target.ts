import { wrongType } from '../core/arguments.js';
import { isPromise } from '../core/thenable.js';

/** The message behind a call on a ref. */
export interface MethodCall {
  readonly method: string;
  readonly args: unknown[];
}

/** A call that no code of the target's has seen, and so no reason to restart it. */
export class NoSuchMethod extends TypeError {}

export function checkTarget(name: string, target: unknown): object {
  if (typeof target !== 'object' || target === null || isPromise(target)) {
    throw wrongType(name, 'an object with methods', target);
  }
  return target;
}

export type MemberKind = 'method' | 'getter' | 'other';

/** It runs no getter, since that would be the target's code running out of turn. */
export function kindOfMember(target: object, name: string): MemberKind {
  for (
    let holder: object | null = target;
    holder !== null;
    holder = Object.getPrototypeOf(holder) as object | null
  ) {
    const descriptor = Object.getOwnPropertyDescriptor(holder, name);
    if (descriptor?.get !== undefined) return 'getter';
    if (descriptor !== undefined) return typeof descriptor.value === 'function' ? 'method' : 'other';
  }
  // A proxy has methods that no descriptor shows.
  return typeof Reflect.get(target, name) === 'function' ? 'method' : 'other';
}

/** The types cannot tell a getter that gives a function from a method. */
export function getterError(name: string): TypeError {
  return new TypeError(
    `"${name}" is a getter, and an actor's ref has only the target's methods: make it a method`,
  );
}

export function callMethod(target: object, { method, args }: MethodCall, label: string): unknown {
  const fn = (target as Record<string, unknown>)[method];
  if (typeof fn !== 'function') throw new NoSuchMethod(`${label} has no method "${method}"`);
  return fn.apply(target, args);
}
