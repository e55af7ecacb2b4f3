/**
 * The part of a {@link ScenarioContext} that stands in for I/O.
 *
 * If a scenario needs only `yield`, give its parameter this type. You can then also run it without
 * {@link explore}, by passing `{ yield: async () => {} }`.
 */
export interface Explorer {
  /**
   * Waits as any I/O would, and resumes when the schedule chooses.
   *
   * A yield can outlast a timer of any length, so any timeout around it can fire. For I/O that you assume to
   * be prompt, await `sleep(1)` instead.
   *
   * @example
   * ```ts
   * import { exploreAll } from 'millrace/testing';
   *
   * const winners = new Set<string>();
   * await exploreAll(async (t) => {
   *   const timeout = new Promise<string>((resolve) => setTimeout(resolve, 60_000, 'timeout'));
   *   winners.add(await Promise.race([t.yield().then(() => 'reply'), timeout]));
   * });
   * console.log([...winners].sort()); // → [ 'reply', 'timeout' ]
   * ```
   */
  readonly yield: () => Promise<void>;
}

/**
 * The argument of a {@link Scenario}, usually named `t`, which stands in for the outside world.
 *
 * Its functions do not use `this`, so you can destructure them. A context belongs to one run: do not keep it,
 * or a fake made from it, for a later run.
 */
export interface ScenarioContext extends Explorer {
  /**
   * Returns one of its arguments, and may pick a different one in each run.
   *
   * A failure is simplified towards the first argument, so put the most ordinary value first. For a wider
   * range of data, call {@link explore} inside a fast-check property.
   *
   * @throws A `TypeError` if there are no arguments.
   *
   * @example
   * ```ts
   * import { exploreAll } from 'millrace/testing';
   *
   * const sizes = new Set<number>();
   * await exploreAll((t) => sizes.add(t.choose(1, 2, 8)));
   * console.log([...sizes].sort()); // → [ 1, 2, 8 ]
   * ```
   */
  readonly choose: <T>(...options: [T, ...T[]]) => T;
  /**
   * Returns a signal that aborts at some later step of the run, or never.
   *
   * Use it to test cancellation at every point where your code waits.
   *
   * @example
   * ```ts
   * import { exploreAll } from 'millrace/testing';
   *
   * const outcomes = new Set<boolean>();
   * await exploreAll(async (t) => {
   *   const signal = t.signal();
   *   await t.yield();
   *   outcomes.add(signal.aborted);
   * });
   * console.log([...outcomes].sort()); // → [ false, true ]
   * ```
   */
  readonly signal: () => AbortSignal;
  /**
   * Calls `task` at once, and gives it a column called `name` in the timeline of a failure.
   *
   * Tasks that you start in other ways are explored too, but their columns are a best guess.
   *
   * Await the returned promise. A run ends when its scenario does, so a task that is still waiting for a
   * `setTimeout` is dropped, and you would never see it fail.
   *
   * @example
   * ```ts
   * import assert from 'node:assert';
   * import { explore } from 'millrace/testing';
   *
   * await explore(async (t) => {
   *   const reply = t.spawn('client', () => t.yield().then(() => 'pong'));
   *   assert.equal(await reply, 'pong');
   * });
   * ```
   */
  readonly spawn: <T>(name: string, task: () => T | PromiseLike<T>) => Promise<T>;
  /**
   * Wraps an in-memory object so that it behaves like a remote service.
   *
   * Each method becomes asynchronous. A call yields once before the method runs and once after, like a
   * request and its reply. A method that is declared `async *` stays a generator, and makes one such round
   * trip for each item.
   *
   * A fake does not copy arguments or results. Two tasks that fetch the same row get the same object, which
   * can hide a lost update. Use `structuredClone` in the target's methods wherever a real store would make a
   * copy.
   *
   * Objects nested in the target are not wrapped. Give each its own fake, as in `{ users: t.fake(users) }`.
   *
   * @example
   * ```ts
   * import { exploreAll } from 'millrace/testing';
   *
   * const outcomes = new Set<string>();
   * await exploreAll(async (t) => {
   *   const rows = new Set<string>();
   *   const db = t.fake(rows, { failure: new Error('connection lost') });
   *   await db.add('order').catch(() => outcomes.add(rows.has('order') ? 'saved' : 'not saved'));
   * });
   * console.log([...outcomes].sort()); // → [ 'not saved', 'saved' ]
   * ```
   */
  readonly fake: <T extends object>(target: T, options?: FakeOptions) => Faked<T>;
}

/** The options of {@link ScenarioContext.fake}. */
export interface FakeOptions {
  /**
   * An error that any call may throw, either before or after the method has taken effect. The second case is
   * like a lost reply, and tests whether a retry is safe.
   *
   * @defaultValue No failures are injected.
   */
  failure?: unknown;
}

/** The type that {@link ScenarioContext.fake} returns: `T`, with each method made asynchronous. */
export type Faked<T> = {
  // Without `as`, an array's items would be mapped, and not its methods.
  [K in keyof T as K]: K extends symbol ? T[K] : FakedMember<T[K]>;
};

/**
 * One member of a fake: a method becomes asynchronous, and any other property keeps its type.
 *
 * This is a separate type so that it distributes over a union, such as the type of an optional method.
 */
type FakedMember<M> = M extends (...args: infer A) => infer R ? (...args: A) => FakedResult<R> : M;

/**
 * What a fake's method returns: an async generator keeps its type, and any other result becomes a promise.
 *
 * The first condition keeps `any` and `never` from being taken for an async generator.
 */
type FakedResult<R> = [R] extends [PromiseLike<unknown>]
  ? Promise<Awaited<R>>
  : [R] extends [AsyncGenerator<unknown, unknown, never>]
    ? R
    : Promise<Awaited<R>>;

/**
 * A test for {@link explore} or {@link exploreAll}: a function that runs some tasks and throws if the result
 * is wrong.
 *
 * It is called once for each schedule, so it must build all of its objects itself. State that survives from
 * an earlier run makes a failure impossible to replay, and the error says so when that is noticed.
 */
export type Scenario = (t: ScenarioContext) => unknown;
