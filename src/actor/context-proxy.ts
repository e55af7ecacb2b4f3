// The `ActorContext` that a factory gets: a view of one incarnation.
import { extend } from '../core/extend.js';
import { rejected } from '../core/schedule/time-slice.js';
import type { ActorContext } from './context.js';
import type { Endpoint } from './endpoint.js';
import type { Incarnation } from './incarnation.js';
import { type ActorRef, refTo } from './ref.js';

/**
 * Returns the endpoint for the calls of `self`. When an object is ending, it waits for its tasks and children. If one
 * of those called `self`, the call would wait for the next object, which cannot be built until this object has ended.
 * To prevent that deadlock, `self` refuses calls while the object is ending.
 */
function selfEndpoint(incarnation: Incarnation): Endpoint {
  const endpoint = incarnation.actor.endpoint();
  return {
    send(kind, call, options) {
      const { loop, phase } = incarnation;
      const isEnding = phase === 'alive' ? loop.isStopping : phase !== 'ended';
      if (isEnding && incarnation.hasDependants) return rejected(loop, kind, incarnation.endedError(kind));
      return endpoint.send(kind, extend(call, { sender: incarnation }), options);
    },
    get shutdown() {
      return endpoint.shutdown;
    },
    stats: () => endpoint.stats(),
    current: () => endpoint.current?.(),
  };
}

/** The proxy's target. Its fields are private, so that printing a context does not print the whole actor. */
class ContextState {
  readonly #incarnation: Incarnation;
  #self: ActorRef<unknown> | undefined;

  constructor(incarnation: Incarnation) {
    this.#incarnation = incarnation;
  }

  static read(state: ContextState, key: keyof ActorContext): unknown {
    if (key !== 'self') return MEMBERS[key](state.#incarnation);
    state.#self ??= refTo(selfEndpoint(state.#incarnation));
    return state.#self;
  }
}

const MEMBERS: { readonly [K in Exclude<keyof ActorContext, 'self'>]: (of: Incarnation) => ActorContext[K] } =
  {
    signal: (incarnation) => incarnation.context.signal,
    call: (incarnation) => incarnation.call,
    after: (incarnation) => (ms, task) => incarnation.startTimer(ms, task, false),
    every: (incarnation) => (ms, task) => incarnation.startTimer(ms, task, true),
    spawn: (incarnation) => (task) => incarnation.spawn(task),
    own: (incarnation) => (resource) => incarnation.own(resource),
    defer: (incarnation) => (cleanup) => incarnation.defer(cleanup),
    keepAlive: (incarnation) => () => incarnation.keepAlive(),
  };

function isMember(key: string | symbol): key is keyof ActorContext {
  return key === 'self' || Object.hasOwn(MEMBERS, key);
}

/**
 * Users destructure and spread a context, so its members must seem to be its own properties. A proxy allows that
 * without creating all the members for every object.
 */
const TRAPS: ProxyHandler<ContextState> = {
  get(state, key) {
    if (isMember(key)) return ContextState.read(state, key);
    return key === Symbol.toStringTag ? 'ActorContext' : Reflect.get(state, key);
  },
  has: (state, key) => isMember(key) || key in state,
  ownKeys: (state) => [
    'self',
    ...Object.keys(MEMBERS),
    ...Reflect.ownKeys(state).filter((key) => !isMember(key)),
  ],
  getOwnPropertyDescriptor: (state, key) =>
    isMember(key)
      ? { get: () => ContextState.read(state, key), enumerable: true, configurable: true }
      : Reflect.getOwnPropertyDescriptor(state, key),
};

export function contextOf(incarnation: Incarnation): ActorContext<never> {
  return new Proxy(new ContextState(incarnation), TRAPS) as unknown as ActorContext<never>;
}
