import { type CallerContext, captureContext } from '../core/async-context.js';
import { startTimer, type StopTimer } from '../core/clock.js';
import { type Context, faceOf } from '../core/context.js';
import { watchCrash } from '../core/crash.js';
import { dispose } from '../core/dispose.js';
import type { Owner } from '../core/seam.js';
import type { Waiter } from '../core/waiter.js';
import { Mailbox } from './mailbox.js';
import type { Settings } from './options.js';
import { callMethod, checkTarget, type MethodCall } from './target.js';
import { Share, type Totals } from './totals.js';

/** What a keyed actor needs of its map. */
export interface Directory<K> extends Owner {
  readonly factory: (key: K, context: Context) => unknown;
  readonly idleTimeout: number;
  /** The async context in which the map was made. */
  readonly creator: CallerContext;
  readonly totals: Totals;
  retire(actor: KeyedActor<K>): void;
  disposalFailed(error: unknown): void;
  gone(actor: KeyedActor<K>): void;
}

/** One life of one key. Once it is stopping, the key's calls go to a successor, which waits for it to be gone. */
export class KeyedActor<K> extends Mailbox<MethodCall> {
  readonly key: K;
  /** Whether a caller waits on this actor's own `stop`, and so gets its disposer's failure. */
  stoppedByCaller = false;
  readonly #directory: Directory<K>;
  #predecessor: KeyedActor<K> | undefined;
  #target: object | undefined;
  readonly #share = new Share(this);
  #building = false;
  #stopIdleTimer: StopTimer | undefined;
  #crashWatch: Waiter | undefined;

  constructor(directory: Directory<K>, key: K, settings: Settings, predecessor: KeyedActor<K> | undefined) {
    super(settings);
    this.#directory = directory;
    this.key = key;
    this.#predecessor = predecessor;
  }

  get parent(): Owner {
    return this.#directory;
  }

  /** To be called before each call. */
  prepare(): this {
    this.changed();
    if (this.#target !== undefined || this.#building) return this;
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

  protected override changed(): void {
    this.#directory.totals.touch(this.#share);
  }

  protected handle(call: MethodCall): unknown {
    return callMethod(this.#target as object, call, this.label);
  }

  protected override idle(): void {
    this.#stopIdleTimer?.();
    if (this.#target === undefined) return this.#directory.retire(this);
    const retire = (): void => {
      if (!this.busy && !this.awaitResume()) this.#directory.retire(this);
    };
    const { creator, idleTimeout } = this.#directory;
    if (idleTimeout !== Infinity)
      this.#stopIdleTimer = creator.runInAsyncScope(startTimer, undefined, idleTimeout, retire, true);
  }

  protected override async cleanUp(): Promise<void> {
    this.#stopIdleTimer?.();
    this.#crashWatch?.discard();
    try {
      await this.#outlastPredecessor();
      await dispose(this.#target);
    } catch (error) {
      if (this.stoppedByCaller) throw error;
      this.#directory.disposalFailed(error);
    } finally {
      this.#target = undefined;
      this.#directory.totals.remove(this.#share);
      this.#directory.gone(this);
    }
  }

  async #build(context: Context): Promise<void> {
    const { factory } = this.#directory;
    try {
      await this.#outlastPredecessor();
      // Calls that gave up meanwhile are to have no effect.
      if (!this.empty)
        this.#target = checkTarget("the factory's result", await factory(this.key, faceOf(context)));
      // A supervised target that has given up would refuse this key's calls for ever.
      this.#crashWatch = watchCrash(this, this.#target, () => this.#directory.retire(this));
      this.#building = false;
    } catch (error) {
      // First, so that a call made by `onError` starts a new build.
      this.#building = false;
      this.failQueued(error);
    }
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
