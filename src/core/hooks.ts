// The one place where `millrace/debug` and `millrace/testing` reach into the primitives.
import type { Job } from './run/job.js';
import type { Waiter } from './wait/waiter.js';

/** What a wait is on. */
export interface Resource {
  /** `"jobs"` when it has a name, or else its kind. */
  readonly label: string;
  /** The object that users see this one as part of. Their callers resume in one order. */
  readonly parent?: Resource | undefined;
  /** Its state for a message, as in `8/8 full, 3 senders waiting`. */
  describe?(): string;
  /** A caller gave up. Its waiter has left the queue, so others may now be served. */
  withdrawn?(waiter: Waiter, reason: unknown): void;
  /**
   * How much of this owner its running jobs can hold for ever while `waiter` still gets served.
   * Owners that leave it out take no part in deadlock detection.
   */
  spareCapacity?(waiter: Waiter): number;
  /** The owners whose jobs can hold `waiter` up, in place of this one's own. */
  parts?(waiter: Waiter): Iterable<Resource>;
}

/** Sees every wait, and every user function that runs for a caller. */
export interface Observer {
  /** May cancel the waiter. */
  parked(waiter: Waiter): void;
  settled(waiter: Waiter): void;
  /** Must call `invoke` and pass on its outcome. */
  started?(job: Job, invoke: () => unknown): unknown;
  ended?(job: Job): void;
  /** `acquire` is about to give `permit`, to `waiter` if it had to wait. */
  acquired?(permit: object, resource: Resource, waiter: Waiter | undefined): void;
  released?(permit: object): void;
}

/** Takes over time, chance, and the order in which callers resume. */
export interface Scheduler {
  /** The time, which this reading may move on. */
  now(): number;
  /** The time as it was last read. */
  readonly time: number;
  /** These two return the function that cancels. */
  setTimer(ms: number, fire: () => void, background: boolean): () => void;
  afterTurn(fire: () => void): () => void;
  /** Stands for the time slice: whether this operation's caller must resume through `defer`. */
  holdsBack(resource: Resource, operation: string | undefined, isRound: boolean): boolean;
  /** Whether any caller is held back now. */
  readonly holding: boolean;
  /** Resumptions of one owner must run in the order given. */
  defer(resource: Resource, operation: string, resume: () => void, waiter: Waiter | undefined): void;
  /** A whole number below `count`. */
  draw(count: number): number;
}

export const hooks: { observers?: readonly Observer[] | undefined; scheduler?: Scheduler | undefined } = {};

/** Returns the function that removes the observer. */
export function observe(observer: Observer): () => void {
  hooks.observers = [...(hooks.observers ?? []), observer];
  return () => {
    const rest = hooks.observers?.filter((other) => other !== observer);
    hooks.observers = rest?.length ? rest : undefined;
  };
}

/** Tells the observers who holds `permit`, and gives it. */
export function acquired<P extends object>(permit: P, resource: Resource, waiter?: Waiter): P {
  hooks.observers?.forEach((observer) => observer.acquired?.(permit, resource, waiter));
  return permit;
}

export function released(permit: object): void {
  hooks.observers?.forEach((observer) => observer.released?.(permit));
}

/** A whole number below `count`, by chance. */
export function draw(count: number): number {
  return hooks.scheduler === undefined ? Math.floor(Math.random() * count) : hooks.scheduler.draw(count);
}
