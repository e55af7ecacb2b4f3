/** The part of a scenario's context that stands for I/O. A test can make one, to run a scenario plainly. */
export interface Explorer {
  /** Stands for any I/O: it resumes whenever the schedule says, even after a timer of any length. */
  readonly yield: () => Promise<void>;
}

/** What a scenario gets. Its functions need no `this`. */
export interface ScenarioContext extends Explorer {
  /** Gives any one of `options`. A failure shrinks towards the first. */
  readonly choose: <T>(...options: [T, ...T[]]) => T;
  /** Gives a signal that aborts at some later step, or never. */
  readonly signal: () => AbortSignal;
  /** Calls `task` at once. It has a column with this name in a failure's timeline. */
  readonly spawn: <T>(name: string, task: () => T | PromiseLike<T>) => Promise<T>;
  /** Stands for a remote `target`: each method is async, with a yield before it takes effect and one after. */
  readonly fake: <T extends object>(target: T, options?: FakeOptions) => Faked<T>;
}

/** Options of a scenario's `fake`. */
export interface FakeOptions {
  /** What any call may throw, before or after it took effect. By default none fails. */
  failure?: unknown;
}

/** `T` with each method async. */
export type Faked<T> = {
  // Without `as`, an array's items would be mapped, and not its methods.
  [K in keyof T as K]: K extends symbol ? T[K] : FakedMember<T[K]>;
};

/** Apart, so that it takes each side of a union, as that of an optional method. */
type FakedMember<M> = M extends (...args: infer A) => infer R ? (...args: A) => FakedResult<R> : M;

/** An async generator stays one. The first test keeps `any` and `never` from passing for one. */
type FakedResult<R> = [R] extends [PromiseLike<unknown>]
  ? Promise<Awaited<R>>
  : [R] extends [AsyncGenerator<unknown, unknown, never>]
    ? R
    : Promise<Awaited<R>>;

/** A test's concurrent code. It runs many times, so it builds its objects itself. */
export type Scenario = (t: ScenarioContext) => unknown;
