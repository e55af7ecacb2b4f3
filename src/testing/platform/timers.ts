// Implements `setTimeout`, `setInterval` and `setImmediate` on the scheduler of a run.
import { checkFunction } from '../../core/arguments.js';
import type { Scheduler } from '../run/scheduler.js';

type Callback = (...args: unknown[]) => void;
type TimerKind = 'setTimeout' | 'setInterval' | 'setImmediate';

const LONGEST_DELAY = 2 ** 31 - 1;
/**
 * `endTurns` resolves the calls of `turn` that are left after a run. A loop may keep calling `turn` for ever, so we
 * resolve only this many rounds of calls.
 */
const LAST_TURNS = 10;
/** Our timer ids start high, so that they cannot be confused with the ids of the platform's real timers. */
let nextId = 1e9;

/** What `setTimeout` returns. It has the methods of Node's handles. A browser returns a number, so it also converts to one. */
class Handle {
  readonly #id = nextId++;
  readonly #live: Map<number, Handle>;
  readonly #start: () => () => void;
  #cancel: () => void;
  #referenced = true;
  #closed = false;

  constructor(timers: PlatformTimers, kind: TimerKind, ms: number, call: (handle: Handle) => void) {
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
export class PlatformTimers {
  readonly scheduler: Scheduler;
  readonly live = new Map<number, Handle>();
  /** How often an interval has fired. */
  ticks = 0;
  readonly #turns = new Set<() => void>();
  #lastTurns = LAST_TURNS;

  constructor(scheduler: Scheduler) {
    this.scheduler = scheduler;
  }

  start(kind: TimerKind, callback: Callback, delay: unknown, args: unknown[]): Handle {
    checkFunction('callback', callback);
    const ms = Number(delay);
    // Node treats a delay that is out of range as 1 ms.
    const kept = ms >= 1 && ms <= LONGEST_DELAY ? Math.trunc(ms) : 1;
    return new Handle(this, kind, kept, (handle) => callback.apply(handle, args));
  }

  /** The virtual version of Node's `scheduler.yield()`. */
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

  /**
   * Resolves the calls of `turn` that are pending when the run is over, and returns whether there were any. A second copy
   * of millrace ends its time slice with such a call, and would hang for good if we discarded the call.
   */
  endTurns(): boolean {
    if (this.#turns.size === 0 || this.#lastTurns-- <= 0) return false;
    for (const end of this.#turns) end();
    return true;
  }

  /** Cancels a timer. Returns false if the handle is not a virtual timer's, so that the real function can have it. */
  clear(handle: unknown): boolean {
    const found = typeof handle === 'object' ? handle : this.live.get(Number(handle));
    return found instanceof Handle && Boolean(found.close());
  }
}
