import { startTimer, type StopTimer } from '../core/schedule/timers.js';
import { COMPLETION } from '../core/run/child-watch.js';
import { dispose } from '../core/run/dispose.js';
import { type ErrorHandler, ignore } from '../core/failure.js';
import { List, nodesOf } from '../core/collections/list.js';
import { queueOf } from '../core/wait/promise-queue.js';
import type { Resource } from '../core/wait/resource.js';
import { HOLD, type StopOptions } from '../core/run/shutdown.js';
import { internalWaiter, type Waiter } from '../core/wait/waiter.js';
import { closesCycle, registries, stoppedBy, type Stopping } from './cycles.js';
import { innerRef } from './ref.js';

/** By their tags, which another copy of millrace has too. */
const STOPPABLE = ['ActiveObject', 'ActorMap', 'Batcher', 'Pool', 'TaskQueue'].map(
  (kind) => `[object ${kind}]`,
);
const ABORT = { mode: 'abort', [HOLD]: true } as const;

interface Stoppable {
  stop(options: StopOptions): Promise<void>;
  readonly completion: Promise<void>;
}

function controlsOf(value: unknown): Stoppable | undefined {
  return STOPPABLE.includes(Object.prototype.toString.call(value))
    ? (value as Stoppable)
    : innerRef(value)?.control();
}

/** Its `completion`, if it has one. For an actor or a map, this does not count as a user's asking for it. */
export function completionOf(resource: object): Promise<void> | undefined {
  const controls = controlsOf(resource);
  if (controls === undefined) return undefined;
  const ofRef = (resource as { [COMPLETION]?: Promise<void> })[COMPLETION];
  return ofRef ?? registries.get(resource)?.shutdown.completion.promise ?? controls.completion;
}

/** What the abort in progress has yet to reach. It is a list, so that a deep tree does not recurse. */
const unreached: Stoppable[] = [];

/** Aborts `value` if it is an actor, or anything else of ours with a `stop`. An actor's object is disposed only with it. */
export function passAbortOn(value: unknown): void {
  const controls = controlsOf(value);
  if (controls === undefined || unreached.push(controls) > 1) return;
  try {
    for (const next of unreached) next.stop(ABORT).catch(ignore);
  } finally {
    unreached.length = 0;
  }
}

interface Holding {
  previous: Holding | undefined;
  next: Holding | undefined;
  readonly resource: object;
  watch: Waiter | undefined;
}

/** What one object owns. A child that has stopped is forgotten, so an object may own one for each of its clients. */
export class Holdings {
  /** The child whose stop is being waited for. */
  awaited: Stopping | undefined;
  /** Oldest first. The one that is being disposed is still here, for an abort to find. */
  readonly #all = new List<Holding>();
  readonly #owned = new WeakSet<object>();
  #stopTimer: StopTimer | undefined;

  get empty(): boolean {
    return this.#all.size === 0;
  }

  get children(): (Stopping | undefined)[] {
    return nodesOf(this.#all).map(({ resource }) => stoppedBy(resource));
  }

  add(resource: object, owner: Resource, onCrash: ErrorHandler): void {
    if (this.#owned.has(resource)) return;
    this.#owned.add(resource);
    const holding: Holding = { previous: undefined, next: undefined, resource, watch: undefined };
    this.#all.push(holding);
    const completion = completionOf(resource);
    if (completion === undefined) return;
    const forget = (): void => this.#all.remove(holding);
    const failed = (error: unknown): void => {
      forget();
      // The failure of a child's disposal has gone to whoever stopped it.
      if (innerRef(resource)?.crash() !== undefined) onCrash(error);
    };
    holding.watch = internalWaiter(owner, '', undefined, forget, failed).join(queueOf(completion));
  }

  abort(): void {
    for (const { resource } of nodesOf(this.#all).reverse()) passAbortOn(resource);
  }

  /**
   * An aborted child's disposal waits for its owner's, which waits for the owner's code. If that code outlasts the
   * abort it may be awaiting the `completion` of one below it, so those whose `completion` was asked for go ahead.
   */
  releaseIfStill(running: () => boolean): void {
    if (this.#stopTimer !== undefined || !running()) return;
    this.#stopTimer = startTimer(0, () => {
      this.#stopTimer = undefined;
      const below = running() ? this.children : [];
      for (const one of below) {
        if (one === undefined || one.shutdown.overdue) continue;
        one.shutdown.markOverdue();
        for (const next of one.owned()) below.push(next);
      }
    });
  }

  /** For the end of the owner's code. */
  stopWaiting(): void {
    this.#stopTimer?.();
  }

  /** Last first, those that are added meanwhile included. */
  async disposeAll(owner: Stopping, onError: ErrorHandler): Promise<void> {
    for (let holding; (holding = this.#all.last);) {
      holding.watch?.discard();
      const child = stoppedBy(holding.resource);
      if (child !== undefined && closesCycle(owner, child)) {
        dispose(holding.resource).catch(ignore);
      } else {
        this.awaited = child;
        await dispose(holding.resource).catch(onError);
        this.awaited = undefined;
      }
      this.#all.remove(holding);
    }
  }
}
