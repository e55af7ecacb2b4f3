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
   * Returns true with the given probability, from 0 to 1. Use it for faults such as a lost packet.
   *
   * {@link exploreAll} tries both results, unless the probability is 0 or 1. A failure is simplified towards
   * false, so let true stand for the unusual case.
   *
   * @example
   * ```ts
   * import { exploreAll } from 'millrace/testing';
   *
   * const outcomes = new Set<string>();
   * await exploreAll((t) => outcomes.add(t.chance(0.01) ? 'lost' : 'delivered'));
   * console.log([...outcomes]); // → [ 'delivered', 'lost' ]
   * ```
   */
  readonly chance: (probability: number) => boolean;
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
   * Calls `task` at once, as a simulated process that can crash.
   *
   * After a crash, nothing that the process started resumes: no yield, timer, reply or millrace wait, and so
   * no `catch` or `finally` block. Its actors, pipelines and child processes stop too, and none of this is
   * reported as a leak. A call that was on its way to a fake may or may not arrive.
   *
   * Code belongs to the process that called it. So let processes reach each other's objects, and anything
   * that must survive a crash, through {@link ScenarioContext.fake | fakes}. They may also share a `Channel`
   * or a lock directly, and a lock that a crashed process held stays held. A crash cannot stop a plain promise,
   * event listener or callback that code outside the process settles or calls.
   *
   * @throws An error with the code `ERR_EXPLORE` on a runtime that has no `AsyncLocalStorage`.
   *
   * @example
   * ```ts
   * import { exploreAll } from 'millrace/testing';
   *
   * const outcomes = new Set<string>();
   * await exploreAll(async (t) => {
   *   const rows: string[] = [];
   *   const db = t.fake(rows);
   *   async function transfer() {
   *     await db.push('debit');
   *     await db.push('credit');
   *   }
   *   await t.process('teller', transfer, { mayCrash: true }).ended;
   *   outcomes.add(rows.join('+'));
   * });
   * console.log([...outcomes].sort()); // → [ '', 'debit', 'debit+credit' ]
   * ```
   */
  readonly process: (
    name: string,
    task: () => unknown,
    options?: {
      /**
       * Lets the process crash at any step before its task returns, or never.
       *
       * @defaultValue false
       */
      mayCrash?: boolean | undefined;
    },
  ) => {
    /** Resolves when the task returns or the process crashes, and rejects if the task throws. */
    readonly ended: Promise<'returned' | 'crashed'>;
    /**
     * Crashes the process now. Code that has already resumed goes on as far as its next wait. If the task
     * has returned, this stops whatever the task left running.
     */
    readonly crash: () => void;
  };
  /**
   * Runs `check` after every later step. If it throws or returns `false`, the run fails at that step.
   *
   * The check must be synchronous, so let it read a fake's target and not the fake. Reading the clock in a check
   * lets no time pass, so test a deadline in the scenario itself.
   *
   * @example
   * ```ts
   * import assert from 'node:assert';
   * import { explore } from 'millrace/testing';
   *
   * await explore(async (t) => {
   *   let balance = 0;
   *   t.always(() => assert(balance >= 0, 'overdrawn'));
   *   await Promise.all([5, -5].map((amount) => t.yield().then(() => (balance += amount))));
   * }).catch((error) => console.log(error.cause.message)); // → overdrawn
   * ```
   */
  readonly always: (check: () => void) => void;
  /**
   * Requires that `condition` is true in at least one run, so that a pass means that the case was tested.
   *
   * If no run makes a label's condition true, the exploration rejects with the code `ERR_NOT_REACHED`. A label
   * is known only once this has been called with it, so do not put the call inside the branch that it is about.
   * An exploration that is given a `path` does not check its labels.
   *
   * @example
   * ```ts
   * import { explore } from 'millrace/testing';
   *
   * await explore((t) => t.sometimes('a large order', t.choose(1, 2) > 100)).catch(
   *   (error) => console.log(error.code), // → ERR_NOT_REACHED
   * );
   * ```
   */
  readonly sometimes: (label: string, condition: boolean) => void;
  /** Adds a line to the timeline of a failure. These lines are kept when a long timeline is cut down. */
  readonly log: (text: string) => void;
  /**
   * Registers `cleanup` to run after this run, whether or not the run fails. Use it to reset what the runs
   * share, such as an embedded database.
   *
   * Cleanups run in reverse order, and each is awaited. One that throws fails a run that had passed. They run
   * outside the simulation, so they can do real I/O, but must not wait for the scenario's tasks or fakes. Stop
   * millrace objects inside the scenario, as with `await using`.
   */
  readonly defer: (cleanup: () => unknown) => void;
  /**
   * Wraps an in-memory object or function so that it behaves like a remote service.
   *
   * Each method becomes asynchronous. A call yields once before the method runs and once after, like a
   * request and its reply. A method that is declared `async *` stays a generator, and makes one such round
   * trip for each item.
   *
   * A fake does not copy arguments or results. Two tasks that fetch the same row get the same object, which
   * can hide a lost update. Use `structuredClone` in the target's methods wherever a real store would make a
   * copy.
   *
   * The methods run in the {@link ScenarioContext.process | process} that made the fake, if any. Once that
   * process has crashed, a call is never answered.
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
  readonly fake: <T extends object>(target: T, options?: FakeOptions) => Faked<T> & FakedCall<T>;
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
  /**
   * Names the fake's calls in the timeline, as in `db.get("ann") returns 3`.
   *
   * @defaultValue `fake`
   */
  name?: string | undefined;
}

/** The type that {@link ScenarioContext.fake} returns: `T`, with each method made asynchronous. */
export type Faked<T> = {
  // Without `as`, an array's items would be mapped, and not its methods.
  [K in keyof T as K]: K extends symbol ? T[K] : FakedMember<T[K]>;
};

/** The call signature of a fake whose target is a function. For any other target, it adds nothing. */
type FakedCall<T> = T extends (...args: infer A) => infer R ? (...args: A) => FakedResult<R> : unknown;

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
