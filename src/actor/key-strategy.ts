// The supervision strategy of one key of an ActorMap. The object is built when a call needs it, rebuilt after a crash,
// and stopped when it has been idle. Once this actor is stopping, the key's calls go to a new actor, its *successor*,
// which builds its own object only after this actor has stopped.
import { show } from '../core/arguments.js';
import type { List } from '../core/collections/list.js';
import { isCancellation } from '../core/failure.js';
import type { RunOptions } from '../core/options.js';
import type { CallerContext } from '../core/platform/async-context.js';
import { completionOfRef } from '../core/run/child-watch.js';
import { Context } from '../core/run/context.js';
import { type Shutdown, stoppedError } from '../core/run/shutdown.js';
import { startTimer, type StopTimer } from '../core/schedule/timers.js';
import { queueOf } from '../core/wait/promise-queue.js';
import type { Resource } from '../core/wait/resource.js';
import { internalWaiter, type Waiter } from '../core/wait/waiter.js';
import type { ActorContext } from './context.js';
import type { Endpoint } from './endpoint.js';
import type { CallKind, Envelope } from './envelope.js';
import { ObjectActor } from './object-actor.js';
import type { ActorSettings } from './options.js';
import { refStateOf } from './ref.js';
import type { Strategy } from './strategy.js';
import type { Message, MethodCall, Modes } from './target.js';

export type KeyFactory<K> = (key: K, context: ActorContext<never>) => unknown;

/** What a key needs from its map. */
export interface ParentMap<K> extends Resource {
  readonly factory: KeyFactory<K>;
  readonly settings: ActorSettings;
  readonly modes: Modes | undefined;
  readonly idleTimeout: number;
  /** The async context in which the map was created. */
  readonly creator: CallerContext;
  readonly shutdown: Shutdown;
  /** The actors that a stop of the map may have to reach at once. Each actor joins and leaves this list by itself. */
  readonly active: List<KeyStrategy<K>>;
  endpointOf(key: K): Endpoint;
  /**
   * Calls `strategy.expire`. A great many timers may be due together, so the call is put off if the time slice is
   * spent.
   */
  idleTimerFired(strategy: KeyStrategy<K>): void;
  disposalFailed(error: unknown): void;
  remove(strategy: KeyStrategy<K>): void;
}

export function labelOfKey(map: Resource, key: unknown): string {
  return `${map.label}[${show(key)}]`;
}

export class KeyStrategy<K> implements Strategy {
  // The links of the map's `active` list.
  previous: KeyStrategy<K> | undefined;
  next: KeyStrategy<K> | undefined;
  readonly actor: ObjectActor;
  readonly parent: ParentMap<K>;
  readonly key: K;
  /** Whether somebody has called `stop` on the key's ref. That caller, and not the map, gets the disposer's error. */
  isStoppedByCaller = false;
  #older: KeyStrategy<K> | undefined;
  /** Whether anything other than a timer has happened since the idle timer was set. */
  #wasUsed = false;
  /** Whether the object has been built, and no call has started on it yet. */
  #isUntried = false;
  #crashError: unknown;
  #stopIdleTimer: StopTimer | undefined;
  #refTargetWatch: Waiter | undefined;

  constructor(map: ParentMap<K>, key: K, older: KeyStrategy<K> | undefined) {
    this.parent = map;
    this.key = key;
    this.#older = older;
    this.actor = new ObjectActor(this, map.settings, map.modes);
  }

  /**
   * We build the label each time that it is needed, because keeping the string would add a tenth to the actor's size.
   */
  get label(): string {
    return labelOfKey(this.parent, this.key);
  }

  get creator(): CallerContext {
    return this.parent.creator;
  }

  get predecessor(): ObjectActor | undefined {
    return this.#older?.actor;
  }

  /** True before the first build, and after a build that failed or was skipped. The next call has to start a build. */
  get needsBuild(): boolean {
    return this.actor.target === undefined && this.actor.loop.state === 'running';
  }

  endpoint(): Endpoint {
    return this.parent.endpointOf(this.key);
  }

  send(
    kind: CallKind,
    call: MethodCall,
    options: RunOptions | undefined,
    mustAccept = false,
  ): Promise<unknown> {
    this.becameActive();
    return this.actor.send(kind, call, options, mustAccept);
  }

  becameActive(): void {
    if (!this.#isListedAsActive()) this.parent.active.push(this);
  }

  handle(envelope: Envelope<Message>): unknown {
    if (envelope.kind === 'system') {
      // The map is stopping, but its stop has not reached this actor yet. The message must then be a timer's tick. The
      // map's stop cancels all timers, so the tick does not run.
      if (this.parent.shutdown.phase !== 'running' && !this.actor.loop.isStopping)
        return this.actor.stopTimers();
      this.becameActive();
    }
    if (typeof envelope.message !== 'function') {
      this.#isUntried = false;
      this.#wasUsed = true;
    }
    return this.actor.invoke(envelope);
  }

  async build(context: Context): Promise<void> {
    const { actor } = this;
    const { factory } = this.parent;
    try {
      await this.#waitForPredecessor();
      // The callers may all have given up meanwhile, and a call that is rejected while it waits must have no effect.
      if (actor.loop.hasCalls)
        actor.adopt("the factory's result", await factory(this.key, actor.newContext()));
      else actor.loop.started();
      this.#isUntried = true;
      this.#watchRefTarget();
    } catch (error) {
      this.#isUntried = false;
      await this.#endObject(true).catch((thrown: unknown) => actor.errors.report(thrown));
      // This comes before the error is delivered, so that a call which `onError` makes starts a new build.
      actor.loop.started();
      const aborted = Context.abortedWith(context);
      const wasDelivered = actor.failWaitingCalls(error);
      if (!wasDelivered && !(aborted && isCancellation(error, aborted.error))) actor.errors.offer(error);
    }
    this.#wasUsed = true;
  }

  crashed(error: unknown): void {
    const { actor } = this;
    if (actor.loop.state !== 'restarting') {
      this.#crashError = error;
      actor.countRestart();
      actor.loop.restart(this.creator);
    }
    actor.errors.offer(error);
  }

  async endCrashed(): Promise<void> {
    const { actor } = this;
    this.#refTargetWatch?.discard();
    // An object that crashes before its first call may do so every time, and we would build for the same calls for ever.
    // So those calls fail, as if the factory had thrown.
    if (this.#isUntried) actor.failWaitingCalls(this.#crashError);
    this.#crashError = undefined;
    await this.#endObject(true).catch((thrown: unknown) => actor.errors.report(thrown));
    actor.loop.start(this.creator);
  }

  workEnded(): void {
    this.#wasUsed = true;
    this.actor.loop.wake();
  }

  idle(): void {
    if (this.actor.isDormant) this.#leaveActiveList();
    if (!this.#wasUsed || this.actor.loop.hasCalls) return;
    this.#wasUsed = false;
    this.#stopIdleTimer?.();
    if (this.actor.target === undefined) this.#retire();
    else if (this.parent.idleTimeout !== Infinity) this.#startIdleTimer();
  }

  /**
   * An abort has to reach the key's earlier actors too, and each of those would abort its own predecessor. With many of
   * them, that recursion could overflow the stack. So we abort the oldest first.
   */
  beforeAbort(): void {
    const predecessors: ObjectActor[] = [];
    for (let older = this.#older; older?.actor.shutdown.phase === 'draining'; older = older.#older)
      predecessors.push(older.actor);
    for (const older of predecessors.reverse()) older.shutdown.abort();
  }

  async cleanUp(): Promise<void> {
    this.#stopIdleTimer?.();
    this.#refTargetWatch?.discard();
    try {
      await this.#waitForPredecessor();
      await this.#endObject(false);
    } catch (error) {
      if (this.isStoppedByCaller) throw error;
      this.parent.disposalFailed(error);
    } finally {
      this.#leaveActiveList();
      this.parent.remove(this);
    }
  }

  /**
   * Stops the actor because it has been idle. If some work prevents that now, the end of that work calls `idle`, which
   * sets the timer again.
   */
  expire(): void {
    const { loop, isKeptAlive } = this.actor;
    // If the expiry was put off, the actor may since have been used and have set a new timer.
    if (this.#wasUsed || isKeptAlive || this.#stopIdleTimer !== undefined) return;
    if (!loop.hasCalls && !loop.isPaused) return this.#retire();
    this.#wasUsed = true;
    if (!loop.hasCalls) loop.wakeOnResume();
  }

  #isListedAsActive(): boolean {
    return this.previous !== undefined || this.parent.active.first === this;
  }

  #leaveActiveList(): void {
    if (this.#isListedAsActive()) this.parent.active.remove(this);
  }

  #retire(): void {
    this.creator.runInAsyncScope(() => this.actor.shutdown.drain(), undefined);
  }

  #startIdleTimer(): void {
    const expire = this.#idleTimerFired.bind(this);
    this.#stopIdleTimer = this.creator.runInAsyncScope(
      startTimer,
      undefined,
      this.parent.idleTimeout,
      expire,
      true,
    );
  }

  #idleTimerFired(): void {
    this.#stopIdleTimer = undefined;
    this.parent.idleTimerFired(this);
  }

  /**
   * The target may be a ref whose actor has given up after a crash. Nobody else holds that ref, so the crash would go
   * unnoticed. We report it to `onError`.
   */
  #endObject(hasCrashed: boolean): Promise<void> {
    const { actor } = this;
    const ref = refStateOf(actor.target);
    const ended = actor.endObject(hasCrashed);
    if (ref === undefined) return ended;
    return ended.finally(() => {
      const crash = ref.crash();
      if (crash !== undefined) actor.errors.offer(stoppedError(this, '', crash));
    });
  }

  /**
   * If the target is a ref and its actor stops, the ref would refuse the key's calls for ever. So we stop the key's
   * actor too, and the next call builds a new target.
   */
  #watchRefTarget(): void {
    const completion = completionOfRef(this.actor.target);
    if (completion === undefined) return;
    const retire = (): void => this.#retire();
    this.#refTargetWatch = internalWaiter(this.actor.loop, '', undefined, retire, retire).join(
      queueOf(completion),
    );
  }

  async #waitForPredecessor(): Promise<void> {
    const shutdown = this.predecessor?.shutdown;
    await shutdown?.stop(undefined).catch((error: unknown) => {
      // If the predecessor has stopped, the error came from its disposer and is delivered elsewhere. If it has not
      // stopped, the error is a deadlock that diagnostics have found.
      if (shutdown.phase !== 'stopped') throw error;
    });
    this.#older = undefined;
  }
}
