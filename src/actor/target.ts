import { wrongType } from '../core/arguments.js';

/** The message behind a call on a ref. */
export interface MethodCall {
  readonly method: string;
  readonly args: unknown[];
}

/** A call that no code of the target's has seen, and so no reason to restart it. */
export class NoSuchMethod extends TypeError {}

export function checkTarget(name: string, target: unknown): object {
  if (typeof target !== 'object' || target === null || target instanceof Promise) {
    throw wrongType(name, 'an object with methods', target);
  }
  return target;
}

/** Whether `name` is a method. It runs no getter, since that would be the target's code running out of turn. */
export function hasMethod(target: object, name: string): boolean {
  for (
    let holder: object | null = target;
    holder !== null;
    holder = Object.getPrototypeOf(holder) as object | null
  ) {
    const descriptor = Object.getOwnPropertyDescriptor(holder, name);
    if (descriptor !== undefined) return typeof descriptor.value === 'function';
  }
  // A proxy has methods that no descriptor shows.
  return typeof Reflect.get(target, name) === 'function';
}

export function callMethod(target: object, { method, args }: MethodCall, label: string): unknown {
  const fn = (target as Record<string, unknown>)[method];
  if (typeof fn !== 'function') throw new NoSuchMethod(`${label} has no method "${method}"`);
  return fn.apply(target, args);
}
