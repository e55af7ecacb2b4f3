import { wrongType } from '../core/arguments.js';
import { type CallerContext, captureContext, NOBODY } from '../core/platform/async-context.js';
import { ignore } from '../core/failure.js';
import { isPromise } from '../core/thenable.js';
import type { ActorContext, FactoryContext } from './context.js';
import { type MethodOptions, readModes } from './methods.js';
import { ObjectActor } from './object-actor.js';
import { type ActorOptions, readSettings } from './options.js';
import { type ActorRef, refTo } from './ref.js';
import { checkTarget, kindOfMember, type MemberKind } from './target.js';

type Factory = (context: ActorContext<never>) => unknown;

/** An actor with one object, for all its life. */
class PlainActor extends ObjectActor {
  /** Kept beyond the object's end, so that the ref of a stopped actor still has its methods. */
  #shape: object | undefined;

  kindOf(name: string): MemberKind {
    return this.#shape === undefined ? 'method' : kindOfMember(this.#shape, name);
  }

  crashed(error: unknown): void {
    this.giveUp(error, false);
  }

  take(what: string, target: unknown): this {
    this.adopt(what, target);
    this.#shape = this.target;
    return this;
  }

  creatorContext(): CallerContext {
    return NOBODY;
  }
}

class BuiltActor extends PlainActor {
  readonly #creator = captureContext();

  build(factory: Factory, named: boolean): this {
    try {
      const result = factory(this.newContext());
      if (!isPromise(result)) {
        if (!named) this.rename(kindOf(result));
        return this.take("the factory's result", result);
      }
      result.catch(ignore);
      throw new TypeError(
        "actor's factory must be synchronous, got a promise from it: use supervise for one that is async",
      );
    } catch (error) {
      // Ends what the factory had started.
      this.shutdown.stop({ mode: 'abort' }).catch((thrown: unknown) => this.report(thrown));
      throw error;
    }
  }

  override creatorContext(): CallerContext {
    return this.#creator;
  }
}

function kindOf(target: unknown): string {
  const className = (target as { constructor?: { name?: string } } | undefined)?.constructor?.name;
  return className && className !== 'Object' ? className : 'actor';
}

/**
 * Wraps an object so that its methods run one at a time, in the order in which they were called.
 *
 * Calls wait in a mailbox. The next call starts only when the previous method's promise has settled, so a
 * method can change the object's state across an `await`. A method never runs synchronously inside the call
 * on the ref. If a method throws, only that call fails.
 *
 * Inside a method, `this` is the object itself, so `this.other()` is a plain call. **A method that awaits a
 * call on its own ref waits for ever**, because that call is queued behind the method.
 *
 * Arguments and results are not copied. If a method returns part of the object's state, callers can change
 * that state while another call is running, so return a copy.
 *
 * Stopping the actor disposes the object, if it has a `Symbol.asyncDispose` or `Symbol.dispose` method.
 *
 * @param target - The object, or a factory that is called at once with an {@link ActorContext} and returns
 * the object. The factory must be synchronous. For an async factory, use {@link supervise}.
 * @param options - The actor's options, and any methods to run as `concurrent` or `stepwise`.
 * @returns A ref that has the object's methods. Pass it to {@link controlOf} for timeouts, `tell` and `stop`.
 * @throws `TypeError` if `target` is a class, a promise or a primitive, or if the factory returns a promise.
 * @throws `TypeError` or `RangeError` if an option is invalid.
 * @throws Whatever the factory throws.
 *
 * @example
 * ```ts
 * import { actor, sleep } from 'millrace';
 *
 * class Counter {
 *   #count = 0;
 *   async increment() {
 *     const count = this.#count;
 *     await sleep(1);
 *     return (this.#count = count + 1);
 *   }
 * }
 *
 * await using counter = actor(new Counter());
 * console.log(await Promise.all([counter.increment(), counter.increment()])); // → [ 1, 2 ]
 * ```
 */
export function actor<T extends object, Self = T>(
  target: ((context: FactoryContext<Self>) => T) | T,
  options?: ActorOptions & MethodOptions<T>,
): ActorRef<T> {
  if (typeof target !== 'function') {
    checkTarget('target', target);
    const settings = readSettings(options, kindOf(target));
    const modes = readModes(options);
    return refTo(new PlainActor(settings, modes).take('target', target));
  }
  // A class is an easy thing to pass in place of its instance.
  if (/^class\b/.test(Function.prototype.toString.call(target)))
    throw wrongType('target', 'an object with methods', target);
  const built = new BuiltActor(readSettings(options, 'actor'), readModes(options));
  return refTo(built.build(target as Factory, options?.name !== undefined));
}
