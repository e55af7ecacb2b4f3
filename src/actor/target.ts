import { wrongType } from '../core/arguments.js';
import { propertyOf } from '../core/inspect.js';
import type { Context } from '../core/run/context.js';
import type { WaitOptions } from '../core/options.js';
import type { Resource } from '../core/wait/resource.js';
import { isPromise } from '../core/thenable.js';
import type { Mode } from './methods.js';

/** The message behind a call on a ref. */
export interface MethodCall {
  readonly method: string;
  readonly args: unknown[];
  /** Set for a generator, whose steps take the same. */
  readonly options?: WaitOptions | undefined;
  /** The life whose `self` it came through. */
  readonly from?: object;
  /** Set by an actor whose target is this one's ref. */
  readonly started?: (context: unknown) => void;
  /** The method's mode in that outer actor. */
  readonly mode?: Mode | undefined;
  /** Whether it has been passed on to a target that is a ref, and has yet to start there. */
  queuedInside?: boolean;
}

/** What takes an object's turn: a call, or a function of ours for a timer or a generator's step. */
export type Message = MethodCall | ((context: Context) => unknown);

/** A call that no code of the target's has seen, and so no reason to restart it. */
export class Misuse extends TypeError {}

/** By its code, which the error of another copy of millrace has too. */
export function isStopped(error: unknown): boolean {
  return propertyOf(error, 'code') === 'ERR_STOPPED';
}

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

export function methodOf(target: object, name: string, actor: Resource): (...args: unknown[]) => unknown {
  const method = (target as Record<string, unknown>)[name];
  if (typeof method !== 'function') throw new Misuse(`${actor.label} has no method "${name}"`);
  return method as (...args: unknown[]) => unknown;
}
