// Invariants:
// - A key has at most one target at a time: a new one is built only after the old one's disposal has finished.
// - Calls on one key run in call order, also across its actors.
// - The map holds nothing for a key whose actor is gone. A ref holds only the key.
import { captureContext } from '../core/async-context.js';
import { checkDuration, checkFunction, orDefault, plural } from '../core/arguments.js';
import { done, rejected } from '../core/breath.js';
import { type Failure, report } from '../core/failure.js';
import { refusal, type WaitOptions } from '../core/options.js';
import type { Owner } from '../core/seam.js';
import { Shutdown, type StopOptions, type Stoppable, stoppedError } from '../core/shutdown.js';
import { tag } from '../core/tag.js';
import type { Waiter } from '../core/waiter.js';
import type { ActorContext } from './context.js';
import { registries, type Stopping } from './cycles.js';
import { type Directory, KeyedActor } from './keyed-actor.js';
import { type MethodOptions, type Modes, readModes } from './methods.js';
import { type ActorOptions, type ActorStats, readSettings, type Settings } from './options.js';
import { type ActorRef, type Endpoint, refTo } from './ref.js';
import type { MethodCall } from './target.js';
import { Totals } from './totals.js';

/** Options of an `ActorMap`. `capacity` is for each key. `onError` also gets the failure of an idle actor's disposer. */
export interface ActorMapOptions extends ActorOptions {
  /** Milliseconds with no call after which an actor is stopped. By default, never. Its timers and spawned tasks do not count,
   * and `keepAlive` holds it off. It keeps no process alive. */
  idleTimeout?: number | undefined;
}

/** A snapshot of an `ActorMap`. */
export interface ActorMapStats {
  /** `'draining'` and `'aborting'` last from `stop` until every actor is gone. */
  state: ActorStats['state'];
  /** Actors that are live, or still stopping. */
  actors: number;
  /** Calls being handled. */
  running: number;
  /** Calls in the mailboxes. */
  queued: number;
  /** Blocked callers whose call has not started. */
  waiting: number;
  /** Calls and timers' tasks that have returned or thrown. This and the rest include the actors that are gone. */
  handled: number;
  /** Those of them that threw, and the spawned tasks that did. */
  failed: number;
  /** Accepted `tell`s that an abort discarded. */
  dropped: number;
  /** How often a key has started afresh after a crash, or its `supervise` ref has restarted. */
  restarts: number;
}

class Registry<K> implements Directory<K>, Stoppable {
  readonly label: string;
  readonly settings: Settings;
  readonly factory: Directory<K>['factory'];
  readonly modes: Modes | undefined;
  readonly idleTimeout: number;
  readonly shutdown = new Shutdown(this);
  readonly totals = new Totals();
  /** Each key's newest actor. */
  readonly newest = new Map<K, KeyedActor<K>>();
  /** Stopping actors that already have a successor. */
  readonly #superseded = new Set<KeyedActor<K>>();
  readonly creator = captureContext();
  #cleanup: Failure | undefined;

  constructor(factory: Directory<K>['factory'], options: ActorMapOptions | undefined) {
    this.factory = checkFunction('factory', factory);
    this.settings = readSettings(options, 'ActorMap');
    this.label = this.settings.label;
    this.modes = readModes(options as MethodOptions<never> | undefined);
    this.idleTimeout = checkDuration('idleTimeout', orDefault(options?.idleTimeout, Infinity));
  }

  call(key: K, verb: 'ask' | 'tell', call: MethodCall, options: WaitOptions | undefined): Promise<never> {
    let actor = this.newest.get(key);
    if (this.shutdown.phase !== 'running') {
      return refusal(this, verb, options) ?? rejected(this, verb, stoppedError(this, verb));
    }
    if (actor === undefined || actor.stopping) {
      if (actor !== undefined) this.#superseded.add(actor);
      actor = new KeyedActor(this, key, this.settings, actor);
      this.newest.set(key, actor);
    }
    return actor.prepare()[verb](call, options) as Promise<never>;
  }

  get size(): number {
    return this.#superseded.size + this.newest.size;
  }

  endpointOf(key: K): Endpoint {
    return new KeyEndpoint(this, key);
  }

  parts(waiter: Waiter): Owner[] {
    return this.#actors().flatMap((actor) => actor.parts(waiter));
  }

  awaited(): Stopping[] {
    return this.#actors();
  }

  owned(): Stopping[] {
    return this.#actors();
  }

  slack(): number {
    return 0;
  }

  describe(): string {
    return plural(this.size, 'actor');
  }

  drain(): void {
    for (const actor of this.#actors()) actor.shutdown.drain();
    this.#finishIfEmpty();
  }

  abort(): void {
    // Every actor refuses calls before the first abort listener runs.
    this.drain();
    for (const actor of this.#actors()) actor.shutdown.abort(this.shutdown.held);
  }

  released(): void {
    for (const actor of this.#actors()) actor.shutdown.release();
  }

  retire(actor: KeyedActor<K>): void {
    this.creator.runInAsyncScope(() => actor.shutdown.drain(), undefined);
  }

  disposalFailed(error: unknown): void {
    if (this.shutdown.phase !== 'running' && this.#cleanup === undefined) this.#cleanup = { error };
    else report(error, this.settings.onError);
  }

  gone(actor: KeyedActor<K>): void {
    if (!this.#superseded.delete(actor)) this.newest.delete(actor.key);
    if (this.shutdown.phase !== 'running') this.#finishIfEmpty();
  }

  #actors(): KeyedActor<K>[] {
    return [...this.#superseded, ...this.newest.values()];
  }

  #finishIfEmpty(): void {
    if (this.size === 0) this.shutdown.finish(this.#cleanup);
  }
}

class KeyEndpoint<K> implements Endpoint {
  readonly #registry: Registry<K>;
  readonly #key: K;

  constructor(registry: Registry<K>, key: K) {
    this.#registry = registry;
    this.#key = key;
  }

  get shutdown(): Endpoint['shutdown'] {
    const { shutdown } = this.#registry;
    return {
      stop: (options) => this.#stop(options),
      completion: shutdown.completion,
      watch: () => shutdown.watch(),
    };
  }

  ask(call: MethodCall, options: WaitOptions | undefined): Promise<unknown> {
    return this.#registry.call(this.#key, 'ask', call, options);
  }

  tell(call: MethodCall, options: WaitOptions | undefined): Promise<void> {
    return this.#registry.call(this.#key, 'tell', call, options);
  }

  current(): Stopping | undefined {
    return this.#registry.newest.get(this.#key);
  }

  stats(): ActorStats {
    const { newest, settings } = this.#registry;
    const none = {
      state: 'stopped',
      running: 0,
      queued: 0,
      waiting: 0,
      handled: 0,
      failed: 0,
      dropped: 0,
      restarts: 0,
    } as const;
    return newest.get(this.#key)?.stats() ?? { ...none, capacity: settings.capacity };
  }

  #stop(options: StopOptions | undefined): Promise<void> {
    const actor = this.#registry.newest.get(this.#key);
    if (actor === undefined) return done(this.#registry, 'stop');
    const stopped = actor.shutdown.stop(options);
    actor.stoppedByCaller ||= actor.stopping;
    return stopped;
  }
}

/** One actor for each key, made by its first call and stopped when idle. Keys compare as in a `Map`. */
export class ActorMap<K, T extends object> implements AsyncDisposable {
  readonly #registry: Registry<K>;

  // The last parameter rules this form out while `T` is being inferred, which typing `self` would cut short.
  /** With the type arguments given, the context's `self` is a ref to a `T`. */
  constructor(
    factory: (key: K, context: ActorContext<T>) => T | PromiseLike<T>,
    options?: ActorMapOptions & MethodOptions<T>,
    ...none: object extends T ? [never] : []
  );
  /** If the factory throws, the calls that waited for it fail with that error, and the next call tries again. */
  constructor(
    factory: (key: K, context: ActorContext<never>) => T | PromiseLike<T>,
    options?: ActorMapOptions & MethodOptions<T>,
  );
  constructor(factory: Directory<K>['factory'], options?: ActorMapOptions, ..._none: unknown[]) {
    this.#registry = new Registry(factory, options);
    registries.set(this, this.#registry);
  }

  static {
    tag(this, 'ActorMap');
  }

  /** Settles once the map has stopped and every target is disposed. */
  get completion(): Promise<void> {
    this.#registry.shutdown.watch();
    return this.#registry.shutdown.completion.promise;
  }

  /**
   * A ref to the key's actor, which stays valid until the map stops. It builds nothing until it is called.
   * Stopping or disposing the ref ends the key's present actor, as an idle stop does. Its `completion` is the map's.
   */
  get(key: K): ActorRef<T> {
    return refTo(this.#registry.endpointOf(key));
  }

  /** Whether the key has an actor now, and it is not stopping. It builds nothing. */
  has(key: K): boolean {
    return this.#registry.newest.get(key)?.stopping === false;
  }

  /** A snapshot of the keys for which `has` is true. */
  keys(): K[] {
    return [...this.#registry.newest.keys()].filter((key) => this.has(key));
  }

  /** Stops every actor as `ActiveObject.stop` does, and disposes the targets. It rejects if a disposer throws. */
  stop(options?: StopOptions): Promise<void> {
    return this.#registry.shutdown.stop(options);
  }

  /** A snapshot, summed over the actors. */
  stats(): ActorMapStats {
    const { shutdown, size, totals } = this.#registry;
    return { state: shutdown.phase, actors: size, ...totals.read(), ...totals.ever };
  }

  /** The same as `stop()`: it drains. */
  [Symbol.asyncDispose](): Promise<void> {
    return this.stop();
  }
}
