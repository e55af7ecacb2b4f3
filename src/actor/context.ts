import type { Task, TaskContext } from '../core/context.js';
import type { Life } from './life.js';
import type { ActorRef } from './ref.js';

/**
 * What a factory gets. It belongs to the object that the factory builds. When that object ends, by a stop, a restart
 * or idleness, its timers end, its spawned tasks are aborted and awaited, it is disposed, and then what it owns is,
 * last first. Its functions can be destructured.
 */
export interface ActorContext<T = unknown> extends TaskContext {
  /**
   * The actor's own ref. A turn that awaits a call on it waits for ever, so use it in spawned tasks, or for a `tell`.
   * While the object's end waits for its tasks or children, calls on it reject with `StoppedError`.
   */
  readonly self: ActorRef<T>;
  /** Aborts when the actor is aborted, at any time in this object's life. A drain leaves it alone. */
  readonly signal: AbortSignal;
  /**
   * Of the call that has the turn. Its signal aborts when that call's caller gives up, or the actor is aborted.
   * A `concurrent` method gets its own, if it reads this before its first `await`.
   */
  readonly call: TaskContext;
  /** Runs `task` as a turn after `ms`, unless the result is disposed first. Its failure is treated as a failed `tell`. */
  readonly after: (ms: number, task: Task<unknown>) => Disposable;
  /** As `after`, every `ms`. Ticks never pile up, and do not count against `idleTimeout`. */
  readonly every: (ms: number, task: Task<unknown>) => Disposable;
  /**
   * Runs `task` outside the turn, until the object ends. Its failure is treated as a failed `tell`, so its result need
   * not be awaited. Without `onError`, a failure is an unhandled rejection only if nobody handles the result.
   */
  readonly spawn: <R>(task: Task<R>) => Promise<R>;
  /** Has `resource` disposed after the object. An abort reaches an owned actor, and its giving up is a crash of this one. */
  readonly own: <R extends Disposable | AsyncDisposable>(resource: R) => R;
  /** Holds off an `ActorMap`'s `idleTimeout`, until the result is disposed. */
  readonly keepAlive: () => Disposable;
}

/**
 * The context of a factory for a `T`. While `T` is being inferred from that factory, it fits any `ActorContext`.
 * To call `self` in the factory itself, annotate its parameter, or give the type arguments.
 */
export type FactoryContext<T> = ActorContext<object extends T ? never : T>;

/** The actor, as its contexts see it. */
export interface LifeGiver {
  lifeOf(generation: number): Life;
}

/** A proxy's target. The life is made only once the context is used, so an actor that ignores it pays nothing. */
class Token {
  readonly #actor: LifeGiver;
  readonly #generation: number;
  #life: Life | undefined;

  constructor(actor: LifeGiver, generation: number) {
    this.#actor = actor;
    this.#generation = generation;
  }

  static lifeOf(token: Token): Life {
    return (token.#life ??= token.#actor.lifeOf(token.#generation));
  }
}

const MEMBERS: { readonly [K in keyof ActorContext]: (life: Life) => ActorContext[K] } = {
  self: (life) => life.self,
  signal: (life) => life.context.signal,
  call: (life) => life.call,
  after: (life) => (ms, task) => life.startTimer(ms, task, false),
  every: (life) => (ms, task) => life.startTimer(ms, task, true),
  spawn: (life) => (task) => life.spawn(task),
  own: (life) => (resource) => life.own(resource),
  keepAlive: (life) => () => life.keepAlive(),
};

const isMember = (key: string | symbol): key is keyof ActorContext => Object.hasOwn(MEMBERS, key);

const TRAPS: ProxyHandler<Token> = {
  get(token, key) {
    if (isMember(key)) return MEMBERS[key](Token.lifeOf(token));
    return key === Symbol.toStringTag ? 'ActorContext' : Reflect.get(token, key);
  },
  has: (token, key) => isMember(key) || key in token,
  ownKeys: (token) => [...Object.keys(MEMBERS), ...Reflect.ownKeys(token).filter((key) => !isMember(key))],
  getOwnPropertyDescriptor: (token, key) =>
    isMember(key)
      ? { get: () => MEMBERS[key](Token.lifeOf(token)), enumerable: true, configurable: true }
      : Reflect.getOwnPropertyDescriptor(token, key),
};

export function contextFor(actor: LifeGiver, generation: number): ActorContext<never> {
  return new Proxy(new Token(actor, generation), TRAPS) as unknown as ActorContext<never>;
}
