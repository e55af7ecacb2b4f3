// The *target* is the object whose methods an actor calls. This file has the messages for a target, and its checks.
import { wrongType } from '../core/arguments.js';
import { propertyOf } from '../core/inspect.js';
import type { Context } from '../core/run/context.js';
import { isPromise } from '../core/thenable.js';

/** How a method runs, if it is listed under one of the two options of `MethodOptions`. */
export type Mode = 'concurrent' | 'stepwise';
export type Modes = ReadonlyMap<string, Mode>;

/** The message behind a call on a ref. */
export interface MethodCall {
  readonly method: string;
  readonly args: unknown[];
  /** The incarnation whose `self` the call came through. */
  readonly sender?: object;
  /** Set by a `RefTarget`, which needs the call's context when the method starts. */
  readonly started?: (context: unknown) => void;
  /** The method's mode, if whoever passed the call on has decided that already. */
  readonly mode?: Mode | undefined;
}

/** What an object's actor handles: a call of a method, or a function of ours for a timer's tick or a stream's step. */
export type Message = MethodCall | ((context: Context) => unknown);

/** The error for a wrong method name or option. None of the target's code has run, so it is no reason for a restart. */
export class MisuseError extends TypeError {}

/** This looks at the error's code, so that it also recognises the error of another copy of millrace. */
export function isStoppedError(error: unknown): boolean {
  return propertyOf(error, 'code') === 'ERR_STOPPED';
}

export function checkTarget(name: string, target: unknown): object {
  if (typeof target !== 'object' || target === null || isPromise(target)) {
    throw wrongType(name, 'an object with methods', target);
  }
  return target;
}

export type MemberKind = 'method' | 'getter' | 'other';

/** This runs no getter, because that would be the target's code running outside the actor's turn. */
export function kindOfMember(target: object, name: string): MemberKind {
  let holder: object | null = target;
  while (holder !== null) {
    const descriptor = Object.getOwnPropertyDescriptor(holder, name);
    if (descriptor?.get !== undefined) return 'getter';
    if (descriptor !== undefined) return typeof descriptor.value === 'function' ? 'method' : 'other';
    holder = Object.getPrototypeOf(holder) as object | null;
  }
  // A proxy can have methods that no descriptor shows.
  return typeof Reflect.get(target, name) === 'function' ? 'method' : 'other';
}

/** TypeScript cannot tell a method from a getter that returns a function, so calling a getter fails only at run time. */
export function getterError(name: string): TypeError {
  return new TypeError(
    `"${name}" is a getter, and an actor's ref has only the target's methods: make it a method`,
  );
}

const LIFECYCLE_HOOKS = new Set([
  'onModuleInit',
  'onApplicationBootstrap',
  'onModuleDestroy',
  'beforeApplicationShutdown',
  'onApplicationShutdown',
]);

/**
 * NestJS calls each of these methods on every provider that seems to have it. A ref whose object is built later seems
 * to have every method. So a call of one of these does nothing if the object turns out to lack it.
 */
export function isLifecycleHook(name: string): boolean {
  return LIFECYCLE_HOOKS.has(name);
}
