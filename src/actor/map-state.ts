// The state behind an ActorMap: the actor of each key, and the stop of them all.
//
// Invariants:
// - A key has at most one object at a time. A new one is built only after the disposal of the old one has finished.
// - The calls of one key run in the order in which they were made, even across the key's successive actors.
// - An actor that has work, or whose code could notice an abort, is in `active`.
// - The map holds nothing for a key whose actor has stopped, unless that key is watched. A ref holds only the key.
import { checkDuration, checkFunction, orDefault, plural } from '../core/arguments.js';
import { List, nodesOf } from '../core/collections/list.js';
import { Ring } from '../core/collections/ring.js';
import type { Failure } from '../core/failure.js';
import type { InstanceWatcher } from '../core/instances.js';
import type { RunOptions } from '../core/options.js';
import { captureContext } from '../core/platform/async-context.js';
import { Shutdown, type StopOptions, type Stoppable, stoppedError } from '../core/run/shutdown.js';
import { DrainLoop } from '../core/schedule/drain-loop.js';
import { done, loopShouldYield, rejected } from '../core/schedule/time-slice.js';
import { Completion } from '../core/wait/completion.js';
import type { Resource } from '../core/wait/resource.js';
import { WaitLimit } from '../core/wait/wait-limit.js';
import type { Waiter } from '../core/wait/waiter.js';
import type { Endpoint, TreeNode } from './endpoint.js';
import type { CallKind } from './envelope.js';
import { type KeyFactory, type ParentMap, KeyStrategy, labelOfKey } from './key-strategy.js';
import { checkCallOptions } from './mailbox.js';
import { type MethodOptions, readModes } from './methods.js';
import type { ObjectActor } from './object-actor.js';
import { type ActorOptions, type ActorStats, readSettings, type ActorSettings } from './options.js';
import type { MethodCall, Modes } from './target.js';

type CallCounts = Omit<ActorStats, 'state' | 'capacity'>;

const NO_COUNTS: CallCounts = {
  running: 0,
  queued: 0,
  waiting: 0,
  handled: 0,
  failed: 0,
  dropped: 0,
  refused: 0,
  restarts: 0,
};
/** How many idle actors the map stops before it lets their cleanups run. */
const BATCH_SIZE = 64;

export class MapState<K> implements ParentMap<K>, Stoppable, TreeNode {
  readonly label: string;
  readonly settings: ActorSettings;
  readonly factory: KeyFactory<K>;
  readonly modes: Modes | undefined;
  readonly idleTimeout: number;
  readonly creator = captureContext();
  readonly shutdown = new Shutdown(this);
  /** Each key's newest actor. */
  readonly newest = new Map<K, KeyStrategy<K>>();
  readonly active = new List<KeyStrategy<K>>();
  /** The stopping actors that already have a successor. */
  readonly #superseded = new Set<KeyStrategy<K>>();
  /** The sums over the actors that have stopped. */
  readonly #pastCounts = { ...NO_COUNTS };
  /** The watchers of each key whose ref is being reported by `millrace/otel`. */
  readonly #watchers = new Map<K, Set<InstanceWatcher>>();
  /** The actors that the map's stop has yet to reach. */
  #toStop: Iterator<KeyStrategy<K>, undefined> | undefined;
  /** The actors whose idle timer fired when the time slice was spent. */
  readonly #toExpire = new Ring<KeyStrategy<K>>();
  readonly #batchLoop = new DrainLoop(this, 'stop', { step: () => this.#takeBatch() });
  #disposalFailure: Failure | undefined;

  constructor(
    factory: KeyFactory<K>,
    options: (ActorOptions & { idleTimeout?: number | undefined }) | undefined,
  ) {
    this.factory = checkFunction('factory', factory);
    this.settings = readSettings(options, 'ActorMap');
    this.label = this.settings.label;
    this.modes = readModes(options as MethodOptions<never> | undefined);
    this.idleTimeout = checkDuration('idleTimeout', orDefault(options?.idleTimeout, Infinity));
  }

  get size(): number {
    return this.#superseded.size + this.newest.size;
  }

  has(key: K): boolean {
    return this.shutdown.phase === 'running' && this.newest.get(key)?.actor.loop.isStopping === false;
  }

  send(key: K, kind: CallKind, call: MethodCall, options: RunOptions | undefined): Promise<unknown> {
    const newest = this.newest.get(key);
    const isUsable = newest !== undefined && !newest.actor.loop.isStopping;
    if (isUsable && !newest.needsBuild && this.shutdown.phase === 'running')
      return newest.send(kind, call, options);
    try {
      this.#checkMayBuild(key, kind, options);
    } catch (error) {
      return rejected(this, kind, error);
    }
    const strategy = isUsable ? newest : this.#addActor(key, newest);
    strategy.actor.loop.start(captureContext());
    // With `maxWaiting: 0`, refusing the call that starts the build would leave the key unusable for ever.
    return strategy.send(kind, call, options, true);
  }

  counts(): CallCounts {
    const counts = { ...this.#pastCounts };
    for (const actor of this.children()) addCounts(counts, actor.stats());
    return counts;
  }

  /** The `WatchInstances` function of one key. */
  watchActors(key: K, watcher: InstanceWatcher): () => void {
    const watchers = this.#watchers.get(key) ?? new Set();
    this.#watchers.set(key, watchers.add(watcher));
    const newest = this.newest.get(key);
    if (newest !== undefined) watcher(newest.actor, false);
    return () => {
      if (watchers.delete(watcher) && watchers.size === 0) this.#watchers.delete(key);
    };
  }

  endpointOf(key: K): Endpoint {
    return new KeyEndpoint(this, key);
  }

  children(): ObjectActor[] {
    return [...this.#superseded, ...this.newest.values()].map(({ actor }) => actor);
  }

  awaited(): ObjectActor[] {
    return this.children();
  }

  parts(waiter: Waiter): Resource[] {
    return this.children().flatMap(({ loop }) => loop.parts(waiter));
  }

  spareCapacity(): number {
    return 0;
  }

  describe(): string {
    return plural(this.size, 'actor');
  }

  drain(): void {
    this.#stopAll();
  }

  abort(): void {
    this.#stopAll();
  }

  released(): void {
    for (const { loop } of this.children()) if (loop.isStopping) loop.shutdown.release();
  }

  disposalFailed(error: unknown): void {
    if (this.shutdown.phase !== 'running' && this.#disposalFailure === undefined)
      this.#disposalFailure = { error };
    else this.settings.errors.report(error);
  }

  idleTimerFired(strategy: KeyStrategy<K>): void {
    if (this.shutdown.phase !== 'running') return;
    if (this.#toExpire.size === 0 && !loopShouldYield(this)) return strategy.expire();
    this.#toExpire.push(strategy);
    this.#batchLoop.wake();
  }

  remove(strategy: KeyStrategy<K>): void {
    addCounts(this.#pastCounts, strategy.actor.stats());
    this.#tellWatchers(strategy, true);
    if (!this.#superseded.delete(strategy)) this.newest.delete(strategy.key);
    if (this.shutdown.phase !== 'running') this.#finishIfEmpty();
  }

  /** A call that is refused must leave no actor behind. So the mailbox's checks are made before the actor exists. */
  #checkMayBuild(key: K, kind: CallKind, options: RunOptions | undefined): void {
    checkCallOptions(options);
    if (this.shutdown.phase !== 'running') throw stoppedError(this, kind);
    if (options === undefined || (kind === 'tell' && this.settings.capacity > 0)) return;
    const refusal = new WaitLimit().refusal(
      { label: labelOfKey(this, key), describe: () => 'starting' },
      kind,
      0,
      options,
    );
    if (refusal !== undefined) throw refusal;
  }

  #addActor(key: K, previous: KeyStrategy<K> | undefined): KeyStrategy<K> {
    const strategy = new KeyStrategy(this, key, previous);
    if (previous !== undefined) this.#superseded.add(previous);
    this.newest.set(key, strategy);
    this.#tellWatchers(strategy, false);
    return strategy;
  }

  #tellWatchers({ key, actor }: KeyStrategy<K>, hasEnded: boolean): void {
    this.#watchers.get(key)?.forEach((watcher) => watcher(actor, hasEnded));
  }

  /**
   * Stopping a great many actors at once would block the event loop, and so would merely visiting them all. Most of the
   * actors are usually idle, and have no code that could notice when their stop begins. So we stop the idle actors in
   * batches, and the other actors at once.
   */
  #stopAll(): void {
    const isAbort = this.shutdown.phase === 'aborting';
    this.#toExpire.drain();
    const stopNow = new Set([...this.#superseded].map(({ actor }) => actor));
    this.#toStop = this.newest.values();
    for (const actor of this.#nextToStop()) stopNow.add(actor);
    for (const { actor } of nodesOf(this.active)) {
      if (actor.hasWork || (isAbort && actor.isObservingAbort)) stopNow.add(actor);
      else actor.stopTimers();
    }
    this.#passStopOn([...stopNow]);
    this.#finishIfEmpty();
  }

  /** Takes the next batch from `#toStop`. If more may be left, the loop comes back for them. */
  #nextToStop(): ObjectActor[] {
    const batch: ObjectActor[] = [];
    while (batch.length < BATCH_SIZE) {
      const strategy = this.#toStop?.next().value;
      if (strategy === undefined) return batch;
      batch.push(strategy.actor);
    }
    this.#batchLoop.wake();
    return batch;
  }

  /** Each batch starts from a microtask of its own, so that the cleanups run in between and count against the time slice. */
  #takeBatch(): boolean {
    if (this.shutdown.phase === 'running') {
      for (let left = BATCH_SIZE; left > 0 && this.#toExpire.size > 0; left--)
        this.#toExpire.shift().expire();
      if (this.#toExpire.size > 0) this.#batchLoop.wake();
    } else {
      this.shutdown.stopper?.runInAsyncScope(() => this.#passStopOn(this.#nextToStop()), undefined);
    }
    return false;
  }

  #passStopOn(actors: readonly ObjectActor[]): void {
    // An abort runs the user's listeners, which may call any of the actors. So we make all the actors refuse calls
    // before we abort any of them.
    for (const { shutdown } of actors) shutdown.drain();
    if (this.shutdown.phase !== 'aborting') return;
    for (const { shutdown } of actors) shutdown.abort(this.shutdown.held);
  }

  #finishIfEmpty(): void {
    if (this.size === 0) this.shutdown.finish(this.#disposalFailure);
  }
}

function addCounts(sums: CallCounts, more: CallCounts): void {
  sums.running += more.running;
  sums.queued += more.queued;
  sums.waiting += more.waiting;
  sums.handled += more.handled;
  sums.failed += more.failed;
  sums.dropped += more.dropped;
  sums.refused += more.refused;
  sums.restarts += more.restarts;
}

/** Where the calls of a key's ref go. It looks the key's actor up for each call, because that actor comes and goes. */
class KeyEndpoint<K> implements Endpoint {
  readonly #map: MapState<K>;
  readonly #key: K;
  #keyStopped: Completion | undefined;

  constructor(map: MapState<K>, key: K) {
    this.#map = map;
    this.#key = key;
  }

  get shutdown(): Endpoint['shutdown'] {
    const { shutdown } = this.#map;
    return {
      stop: (options) => this.#stop(options),
      phase: shutdown.phase,
      completion: shutdown.completion,
      watch: () => shutdown.watch(),
    };
  }

  send(kind: CallKind, call: MethodCall, options: RunOptions | undefined): Promise<unknown> {
    return this.#map.send(this.#key, kind, call, options);
  }

  current(): ObjectActor | undefined {
    return this.#map.newest.get(this.#key)?.actor;
  }

  stats(): ActorStats {
    return (
      this.current()?.stats() ?? { state: 'stopped', capacity: this.#map.settings.capacity, ...NO_COUNTS }
    );
  }

  keyStopped(): Promise<void> {
    this.#keyStopped ??= new Completion();
    return this.#keyStopped.promise;
  }

  watchActors(watcher: InstanceWatcher): () => void {
    return this.#map.watchActors(this.#key, watcher);
  }

  #stop(options: StopOptions | undefined): Promise<void> {
    const strategy = this.#map.newest.get(this.#key);
    if (strategy === undefined) {
      this.#tellOwnersIfGone();
      return done(this.#map, 'stop');
    }
    const { shutdown, loop } = strategy.actor;
    const stopped = shutdown.stop(options);
    strategy.isStoppedByCaller ||= loop.isStopping;
    if (this.#keyStopped !== undefined && loop.isStopping) {
      const tellOwners = (): void => this.#tellOwnersIfGone();
      shutdown.completion.promise.then(tellOwners, tellOwners);
    }
    return stopped;
  }

  /** If a call has already given the key a new actor, the ref's owners still have something to stop. */
  #tellOwnersIfGone(): void {
    if (this.current() !== undefined) return;
    this.#keyStopped?.settle(undefined);
    this.#keyStopped = undefined;
  }
}
