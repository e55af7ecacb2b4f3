import { dispose } from '../core/dispose.js';
import { Mailbox } from './mailbox.js';
import { type ActorOptions, readSettings, type Settings } from './options.js';
import { type ActorRef, refTo } from './ref.js';
import { callMethod, checkTarget, kindOfMember, type MemberKind, type MethodCall } from './target.js';

class ObjectMailbox extends Mailbox<MethodCall> {
  readonly #target: object;

  constructor(target: object, settings: Settings) {
    super(settings);
    this.#target = target;
  }

  kindOf(name: string): MemberKind {
    return kindOfMember(this.#target, name);
  }

  protected handle(call: MethodCall): unknown {
    return callMethod(this.#target, call, this.label);
  }

  protected override cleanUp(): Promise<void> {
    return dispose(this.#target);
  }
}

/**
 * Wraps an object so that its methods run one at a time, across `await`s, in call order.
 * Inside a method `this` is the object itself, so `this.other()` is a plain call.
 * Stopping the actor disposes the object, if it is disposable.
 */
export function actor<T extends object>(target: T, options?: ActorOptions): ActorRef<T> {
  checkTarget('target', target);
  const className = (target.constructor as { name?: string } | undefined)?.name;
  const kind = className && className !== 'Object' ? className : 'actor';
  return refTo(new ObjectMailbox(target, readSettings(options, kind)));
}
