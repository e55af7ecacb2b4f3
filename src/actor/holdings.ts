import { dispose } from '../core/dispose.js';
import { type ErrorHandler, ignore } from '../core/failure.js';
import { List, nodesOf } from '../core/list.js';
import { queueOf } from '../core/promise-queue.js';
import type { Owner } from '../core/seam.js';
import { HOLD, type StopOptions } from '../core/shutdown.js';
import { listener, type Waiter } from '../core/waiter.js';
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

/** Aborts `value` if it is an actor, or anything else of ours with a `stop`. An actor's object is disposed only with it. */
export function passAbortOn(value: unknown): void {
  controlsOf(value)?.stop(ABORT).catch(ignore);
}

interface Holding {
  previous: Holding | undefined;
  next: Holding | undefined;
  readonly resource: object;
  watch: Waiter | undefined;
}

/** What one object owns. A child that has stopped is forgotten, so an object may own one for each of its clients. */
export class Holdings {
  /** Oldest first. The one that is being disposed is still here, for an abort to find. */
  readonly #all = new List<Holding>();
  readonly #owned = new WeakSet<object>();

  add(resource: object, owner: Owner, onCrash: ErrorHandler): void {
    if (this.#owned.has(resource)) return;
    this.#owned.add(resource);
    const holding: Holding = { previous: undefined, next: undefined, resource, watch: undefined };
    this.#all.push(holding);
    const completion = controlsOf(resource)?.completion;
    if (completion === undefined) return;
    const forget = (): void => this.#all.remove(holding);
    const failed = (error: unknown): void => {
      forget();
      onCrash(error);
    };
    holding.watch = listener(owner, '', undefined, forget, failed).join(queueOf(completion));
  }

  abort(): void {
    for (const { resource } of nodesOf(this.#all).reverse()) passAbortOn(resource);
  }

  /** Last first, those that are added meanwhile included. */
  async disposeAll(onError: ErrorHandler): Promise<void> {
    for (let holding; (holding = this.#all.last);) {
      holding.watch?.discard();
      await dispose(holding.resource).catch(onError);
      this.#all.remove(holding);
    }
  }
}
