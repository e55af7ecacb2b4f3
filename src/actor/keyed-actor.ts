import { show } from '../core/arguments.js';
import { type CallerContext, captureContext } from '../core/platform/async-context.js';
import { startTimer, type StopTimer } from '../core/schedule/timers.js';
import { Context } from '../core/run/context.js';
import { isCancellation } from '../core/failure.js';
import { queueOf } from '../core/wait/promise-queue.js';
import type { Resource } from '../core/wait/resource.js';
import { stoppedError } from '../core/run/shutdown.js';
import { internalWaiter, type Waiter } from '../core/wait/waiter.js';
import type { ActorContext } from './context.js';
import type { Stopping } from './cycles.js';
import { completionOf } from './holdings.js';
import type { Modes } from './methods.js';
import { ObjectActor } from './object-actor.js';
import type { Settings } from './options.js';
import { type Endpoint, innerRef } from './ref.js';
import type { MethodCall } from './target.js';
import { NONE, type Share, type Totals } from './totals.js';

/** What a keyed actor needs of its map. */
export interface Directory<K> extends Resource {
  readonly factory: (key: K, context: ActorContext<never>) => unknown;
  readonly modes: Modes | undefined;
  readonly idleTimeout: number;
  /** The async context in which the map was made. */
  readonly creator: CallerContext;
  readonly totals: Totals;
  endpointOf(key: K): Endpoint;
  retire(actor: KeyedActor<K>): void;
  disposalFailed(error: unknown): void;
  gone(actor: KeyedActor<K>): void;
}

/** One life of one key. Once it is stopping, the key's calls go to a successor, which waits for it to be gone. */
export class KeyedActor<K> extends ObjectActor implements Share {
  previous: Share | undefined;
  next: Share | undefined;
  uncounted = false;
  counted = NONE;
  readonly key: K;
  /** Whether a caller waits on this actor's own `stop`, and so gets its disposer's failure. */
  stoppedByCaller = false;
  readonly #directory: Directory<K>;
  #predecessor: KeyedActor<K> | undefined;
  /** Whether a chore that ends in a build is planned or running. */
  #building = false;
  /** Whether anything but a timer has happened since the idle timer was set. */
  #used = false;
  /** Whether the calls that the last build was for have yet to get anything from it. */
  #untried = false;
  #stopIdleTimer: StopTimer | undefined;
  #innerWatch: Waiter | undefined;

  constructor(directory: Directory<K>, key: K, settings: Settings, predecessor: KeyedActor<K> | undefined) {
    super(settings, directory.modes);
    this.#directory = directory;
    this.key = key;
    this.#predecessor = predecessor;
  }

  /** Made on demand, since it would be a tenth of the actor's size. */
  override get label(): string {
    return `${super.label}[${show(this.key)}]`;
  }

  get parent(): Resource {
    return this.#directory;
  }

  /** To be called before each call. */
  prepare(): this {
    this.changed();
    if (this.target !== undefined || this.#building) return this;
    this.#building = true;
    this.interpose((context) => this.#build(context), captureContext());
    return this;
  }

  override abort(): void {
    // Oldest first, so that each finds its own predecessors aborted, and a long line of them does not recurse.
    const line: KeyedActor<K>[] = [];
    for (let older = this.#predecessor; older?.shutdown.phase === 'draining'; older = older.#predecessor)
      line.push(older);
    for (const older of line.reverse()) older.shutdown.abort();
    super.abort();
  }

  override countHandled(): void {
    super.countHandled();
    this.#directory.totals.ever.handled++;
  }

  override countFailure(): void {
    super.countFailure();
    this.#directory.totals.ever.failed++;
  }

  override countRestart(): void {
    super.countRestart();
    this.#directory.totals.ever.restarts++;
  }

  override drop(tells: readonly Waiter[]): void {
    this.#directory.totals.ever.dropped += tells.length;
    super.drop(tells);
  }

  override endpoint(): Endpoint {
    return this.#directory.endpointOf(this.key);
  }

  override awaited(): (Stopping | undefined)[] {
    return [...super.awaited(), this.#predecessor];
  }

  override invoke(call: MethodCall, context: Context): unknown {
    this.#untried = false;
    this.#used = true;
    return super.invoke(call, context);
  }

  override used(): void {
    this.#used = true;
    this.wake();
    super.used();
  }

  /** The key starts afresh, for the calls that wait or with the next. */
  crashed(error: unknown): void {
    if (this.hasChore) return this.report(error, true);
    this.#building = true;
    this.countRestart();
    const restart = async (context: Context): Promise<void> => {
      this.#innerWatch?.discard();
      // As if the factory had thrown. Building again for the same calls might never end.
      if (this.#untried) this.failQueued(error);
      await this.endObject(true).catch((thrown: unknown) => this.report(thrown));
      await this.#build(context);
    };
    this.interpose(restart, this.#directory.creator);
    this.report(error, true);
  }

  override changed(): void {
    this.#directory.totals.touch(this);
  }

  creatorContext(): CallerContext {
    return this.#directory.creator;
  }

  protected override idle(): void {
    if (!this.#used || this.isWanted()) return;
    this.#used = false;
    this.#stopIdleTimer?.();
    const { creator, idleTimeout } = this.#directory;
    if (this.target === undefined) this.#directory.retire(this);
    else if (idleTimeout !== Infinity) {
      this.#stopIdleTimer = creator.runInAsyncScope(
        startTimer,
        undefined,
        idleTimeout,
        () => this.#expire(),
        true,
      );
    }
  }

  protected override endObject(crashed: boolean): Promise<void> {
    const inner = innerRef(this.target);
    const ended = super.endObject(crashed);
    if (inner === undefined) return ended;
    return ended.finally(() => {
      // Nobody else has the ref, to watch its `completion`.
      const crash = inner.crash();
      if (crash !== undefined) this.report(stoppedError(this, '', crash), true);
    });
  }

  protected override async cleanUp(): Promise<void> {
    this.#stopIdleTimer?.();
    this.#innerWatch?.discard();
    try {
      await this.#outlastPredecessor();
      await this.endObject(false);
    } catch (error) {
      if (this.stoppedByCaller) throw error;
      this.#directory.disposalFailed(error);
    } finally {
      this.#directory.totals.remove(this);
      this.#directory.gone(this);
    }
  }

  /** Whatever keeps it from retiring now has the timer set again when it ends. */
  #expire(): void {
    if (this.#used || this.keptAlive) return;
    if (this.isWanted() || this.awaitResume()) this.#used = true;
    else this.#directory.retire(this);
  }

  async #build(context: Context): Promise<void> {
    const { factory } = this.#directory;
    try {
      await this.#outlastPredecessor();
      // Calls that gave up meanwhile are to have no effect.
      if (this.isWanted()) this.adopt("the factory's result", await factory(this.key, this.newContext()));
      this.#untried = true;
      this.#watchInner();
      this.#building = this.hasChore;
    } catch (error) {
      this.#untried = false;
      await this.endObject(true).catch((thrown: unknown) => this.report(thrown));
      // First, so that a call made by `onError` starts a new build.
      this.#building = this.hasChore;
      const aborted = Context.abortedWith(context);
      if (!this.failQueued(error) && !(aborted && isCancellation(error, aborted.error)))
        this.report(error, true);
    }
    this.#used = true;
  }

  /** A target that is a ref, and has stopped or given up, would refuse this key's calls for ever. */
  #watchInner(): void {
    const completion = innerRef(this.target) && completionOf(this.target as object);
    if (completion === undefined) return;
    const retire = (): void => this.#directory.retire(this);
    this.#innerWatch = internalWaiter(this, '', undefined, retire, retire).join(queueOf(completion));
  }

  async #outlastPredecessor(): Promise<void> {
    const shutdown = this.#predecessor?.shutdown;
    await shutdown?.stop(undefined).catch((error: unknown) => {
      // Its disposer's failure goes elsewhere. What is left is a deadlock.
      if (shutdown.phase !== 'stopped') throw error;
    });
    this.#predecessor = undefined;
  }
}
