// The platform's timers, on a run's scheduler.
import { checkFunction } from '../../core/arguments.js';
import type { Scheduler } from '../run/scheduler.js';

type Callback = (...args: unknown[]) => void;
type Kind = 'setTimeout' | 'setInterval' | 'setImmediate';

const LONGEST_DELAY = 2 ** 31 - 1;
/** A loop that yields for ever gets only so many turns after its run. */
const LAST_TURNS = 10;
/** Clear of the numbers that the platform gives its own. */
let nextId = 1e9;

/** Has the methods of Node's handles, and converts to a number as a browser's is one. */
class Handle {
  readonly #id = nextId++;
  readonly #live: Map<number, Handle>;
  readonly #start: () => () => void;
  #cancel: () => void;
  #referenced = true;
  #closed = false;

  constructor(timers: Timers, kind: Kind, ms: number, call: (handle: Handle) => void) {
    const { scheduler, live } = timers;
    const fire = (): void => {
      live.delete(this.#id);
      const before = this.#cancel;
      call(this);
      if (kind !== 'setInterval') return;
      timers.ticks++;
      if (this.#cancel === before) this.refresh();
    };
    this.#live = live;
    this.#start = () => {
      live.set(this.#id, this);
      if (kind === 'setImmediate') return scheduler.afterTurn(fire, 'an immediate runs');
      return scheduler.setPlatformTimer(
        ms,
        fire,
        `${kind === 'setTimeout' ? 'a timer' : 'an interval'} of ${ms} ms fires`,
      );
    };
    this.#cancel = this.#start();
  }

  ref(): this {
    this.#referenced = true;
    return this;
  }

  unref(): this {
    this.#referenced = false;
    return this;
  }

  hasRef(): boolean {
    return this.#referenced;
  }

  refresh(): this {
    this.#cancel();
    if (!this.#closed) this.#cancel = this.#start();
    return this;
  }

  close(): this {
    this.#closed = true;
    this.#live.delete(this.#id);
    this.#cancel();
    return this;
  }

  [Symbol.dispose](): void {
    this.close();
  }

  [Symbol.toPrimitive](): number {
    return this.#id;
  }
}

/** The timers of one run. */
export class Timers {
  readonly scheduler: Scheduler;
  readonly live = new Map<number, Handle>();
  /** How often an interval has fired. */
  ticks = 0;
  readonly #turns = new Set<() => void>();
  #lastTurns = LAST_TURNS;

  constructor(scheduler: Scheduler) {
    this.scheduler = scheduler;
  }

  start(kind: Kind, callback: Callback, delay: unknown, args: unknown[]): Handle {
    checkFunction('callback', callback);
    const ms = Number(delay);
    // Node's rule for a delay that is out of range.
    const kept = ms >= 1 && ms <= LONGEST_DELAY ? Math.trunc(ms) : 1;
    return new Handle(this, kind, kept, (handle) => callback.apply(handle, args));
  }

  /** Stands for `scheduler.yield()`. */
  turn(): Promise<void> {
    return new Promise((resolve) => {
      const end = (): void => {
        this.#turns.delete(end);
        handle.close();
        resolve();
      };
      const handle = this.start('setImmediate', end, 0, []);
      this.#turns.add(end);
    });
  }

  /** Says whether a turn was left to end. Another copy of millrace waits for one, and would hang for good if it were discarded. */
  endTurns(): boolean {
    if (this.#turns.size === 0 || this.#lastTurns-- <= 0) return false;
    for (const end of this.#turns) end();
    return true;
  }

  /** False for a handle that is not a run's. */
  clear(handle: unknown): boolean {
    const found = typeof handle === 'object' ? handle : this.live.get(Number(handle));
    return found instanceof Handle && Boolean(found.close());
  }
}
