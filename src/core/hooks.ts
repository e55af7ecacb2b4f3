// How `millrace/debug` and `millrace/testing` watch and steer the primitives. The core calls these hooks, and knows
// nothing else about those two entry points. When neither is in use, a hook costs one comparison.
import type { Job } from './run/job.js';
import type { Resource } from './wait/resource.js';
import type { Waiter } from './wait/waiter.js';

/** Sees every wait, and every user's function that millrace runs. The deadlock detector is an observer. */
export interface Observer {
  /** A caller has begun to wait. The observer may cancel the waiter. */
  parked(waiter: Waiter): void;
  settled(waiter: Waiter): void;
  /** A job is starting. The observer must call `invoke`, and return or throw what `invoke` does. */
  started?(job: Job, invoke: () => unknown): unknown;
  ended?(job: Job): void;
  /** An `acquire` is about to return `permit`. `waiter` is that call's waiter, if it has one. */
  acquired?(permit: object, resource: Resource, waiter: Waiter | undefined): void;
  released?(permit: object): void;
}

/** Replaces real time, random choices and the time slice. `explore` installs a scheduler for each run. */
export interface Scheduler {
  /** Reads the virtual time. The scheduler may let time pass as a result. */
  now(): number;
  /** The virtual time as it was last read. Looking at this has no effect. */
  readonly time: number;
  /** Like `startTimer`. It returns the function that stops the timer. */
  setTimer(ms: number, fire: () => void, background: boolean): () => void;
  /** Like `afterTurn`. It returns the function that cancels the call. */
  afterTurn(fire: () => void): () => void;
  /** Answers `shouldYield`, or `loopShouldYield` if `isRound` is set. After true, the caller is passed to `defer`. */
  holdsBack(resource: Resource, operation: string | undefined, isRound: boolean): boolean;
  /** Whether any caller is being held back now. */
  readonly holding: boolean;
  /** Like `afterYield`. The callers of one resource must be resumed in the order in which they were deferred. */
  defer(resource: Resource, operation: string, resume: () => void, waiter: Waiter | undefined): void;
  /** Chooses a whole number from 0 to `count - 1`. */
  draw(count: number): number;
  /** Hears of each internal waiter, which observers do not see. A simulated crash has to remove these too. */
  adopt(waiter: Waiter): void;
  /** Whether the job belongs to a simulated process that has crashed. Aborting such a job would run its code again. */
  isCrashed(job: Job): boolean;
}

/** Sees which pipelines are run. `millrace/debug/register` installs one. */
export interface PipelineObserver {
  built(pipeline: object): void;
  /** The pipeline has been given an end, or another stage. A stage makes a new pipeline, which must be used in turn. */
  used(pipeline: object): void;
}

export const hooks: {
  observers?: readonly Observer[] | undefined;
  scheduler?: Scheduler | undefined;
  pipelines?: PipelineObserver | undefined;
  /** Whether `enableDiagnostics` is in force. `explore` has an observer too, so `observers` does not tell. */
  isDiagnosing?: boolean;
} = {};

/** Adds an observer, and returns the function that removes it. */
export function observe(observer: Observer): () => void {
  hooks.observers = [...(hooks.observers ?? []), observer];
  return () => {
    const rest = hooks.observers?.filter((other) => other !== observer);
    hooks.observers = rest?.length ? rest : undefined;
  };
}

/** Tells the observers that the current caller holds `permit`, and returns the permit. */
export function acquired<P extends object>(permit: P, resource: Resource, waiter?: Waiter): P {
  hooks.observers?.forEach((observer) => observer.acquired?.(permit, resource, waiter));
  return permit;
}

export function released(permit: object): void {
  hooks.observers?.forEach((observer) => observer.released?.(permit));
}

/** A random whole number from 0 to `count - 1`. Under `explore`, the scheduler chooses it. */
export function draw(count: number): number {
  return hooks.scheduler === undefined ? Math.floor(Math.random() * count) : hooks.scheduler.draw(count);
}
