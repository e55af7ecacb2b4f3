import { wrongType } from '../core/arguments.js';
import { ignore } from '../core/failure.js';
import { warnOfMistakes } from '../core/mistakes.js';
import { type CallerContext, captureContext, NOBODY } from '../core/platform/async-context.js';
import { isPromise } from '../core/thenable.js';
import type { ActorContext, FactoryContext } from './context.js';
import { type MethodOptions, readModes } from './methods.js';
import { ObjectActor } from './object-actor.js';
import { type ActorOptions, readSettings, type ActorSettings } from './options.js';
import { type ActorRef, refStateOf, refTo } from './ref.js';
import type { Strategy } from './strategy.js';
import { checkTarget, isLifecycleHook, kindOfMember, type MemberKind, type Modes } from './target.js';

type Factory = (context: ActorContext<never>) => unknown;

/** The supervision strategy of `actor`. There is one object, which is built at once, and a crash stops the actor. */
class SingleObjectStrategy implements Strategy {
  readonly actor: ObjectActor;
  readonly creator: CallerContext;
  label: string;
  /**
   * We keep the object after it has been disposed, so that the ref of a stopped actor still has the object's methods.
   */
  #object: object | undefined;

  constructor(settings: ActorSettings, modes: Modes | undefined, creator: CallerContext) {
    this.label = settings.label;
    this.creator = creator;
    this.actor = new ObjectActor(this, settings, modes);
  }

  crashed(error: unknown): void {
    this.actor.giveUp(error, false);
  }

  kindOf(name: string): MemberKind | undefined {
    const object = this.#object;
    // If the target is itself a ref, it may seem to have a method that the object behind it lacks.
    if (object === undefined || (isLifecycleHook(name) && refStateOf(object) !== undefined)) return undefined;
    return kindOfMember(object, name);
  }

  adopt(what: string, object: unknown): void {
    this.actor.adopt(what, object);
    this.#object = this.actor.target;
  }

  buildNow(factory: Factory, hasName: boolean): void {
    try {
      const result = factory(this.actor.newContext());
      if (isPromise(result)) {
        result.catch(ignore);
        throw new TypeError(
          "actor's factory must be synchronous, got a promise from it: use supervise for one that is async",
        );
      }
      if (!hasName) this.label = defaultLabelOf(result);
      this.adopt("the factory's result", result);
    } catch (error) {
      // The caller gets no ref to stop, so we end whatever the factory had started.
      this.actor.shutdown
        .stop({ mode: 'abort' })
        .catch((thrown: unknown) => this.actor.errors.report(thrown));
      throw error;
    }
  }
}

function defaultLabelOf(target: unknown): string {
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
  warnOfMistakes('actor', options, 'capacity maxWaiting pause onError name concurrent stepwise');
  if (typeof target !== 'function') {
    checkTarget('target', target);
    // An object that has no context cannot start timers or tasks, so we need not keep the creator's async context.
    const strategy = new SingleObjectStrategy(
      readSettings(options, defaultLabelOf(target)),
      readModes(options),
      NOBODY,
    );
    strategy.adopt('target', target);
    return refTo(strategy.actor);
  }
  // It is an easy mistake to pass a class in place of its instance.
  if (/^class\b/.test(Function.prototype.toString.call(target)))
    throw wrongType('target', 'an object with methods', target);
  const strategy = new SingleObjectStrategy(
    readSettings(options, 'actor'),
    readModes(options),
    captureContext(),
  );
  strategy.buildNow(target as Factory, options?.name !== undefined);
  return refTo(strategy.actor);
}
