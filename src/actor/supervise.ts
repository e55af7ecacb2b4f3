import { checkFunction } from '../core/arguments.js';
import { type Failure, isCancellation } from '../core/failure.js';
import { isInstance } from '../core/inspect.js';
import { warnOfMistakes } from '../core/mistakes.js';
import { captureContext } from '../core/platform/async-context.js';
import { Context } from '../core/run/context.js';
import type { ActorContext, FactoryContext } from './context.js';
import { type MethodOptions, readModes } from './methods.js';
import { ObjectActor } from './object-actor.js';
import { readSettings } from './options.js';
import { type ActorRef, refTo } from './ref.js';
import { RestartPolicy, type SuperviseOptions } from './restarts.js';
import type { Strategy } from './strategy.js';
import { MisuseError } from './target.js';

const SUPERVISE_OPTIONS =
  'maxRestarts within backoff restartOn onRestart capacity maxWaiting pause onError name concurrent stepwise';

type Factory = (context: ActorContext<never>) => unknown;

/** The supervision strategy of `supervise`. The object is built at the start, and again after each crash. */
class RestartStrategy implements Strategy {
  readonly actor: ObjectActor;
  readonly label: string;
  /** A restart is the supervisor's own work, so it runs in this context and not in that of the call that crashed. */
  readonly creator = captureContext();
  readonly #factory: Factory;
  readonly #policy: RestartPolicy;
  /** Set from a crash until the next build begins. Further failures of the same object belong to the same crash. */
  #crash: Failure | undefined;
  /**
   * A crash that has not been reported yet. It normally goes to `onRestart`. If the actor stops before the restart, the
   * crash must go to `onError` instead.
   */
  #unreportedCrash: Failure | undefined;

  constructor(factory: Factory, options: (SuperviseOptions & MethodOptions<never>) | undefined) {
    const settings = readSettings(options, 'supervised actor');
    this.label = settings.label;
    this.actor = new ObjectActor(this, settings, readModes(options));
    this.#factory = checkFunction('factory', factory);
    this.#policy = new RestartPolicy(options);
    this.actor.loop.start(this.creator);
  }

  async build(context: Context): Promise<void> {
    const { actor } = this;
    const factory = this.#factory;
    this.#crash = undefined;
    try {
      actor.adopt("the factory's result", await factory(actor.newContext()));
    } catch (error) {
      const aborted = Context.abortedWith(context);
      if (aborted === undefined || !isCancellation(error, aborted.error)) this.#buildFailed(error);
    }
  }

  codeThrew(error: unknown): void {
    if (isInstance(error, MisuseError) || this.#crash !== undefined) return;
    const isCrash = (): boolean => this.#policy.isCrash(error, (thrown) => this.actor.errors.report(thrown));
    if (this.creator.runInAsyncScope(isCrash, undefined)) this.#restart(error);
  }

  crashed(error: unknown): void {
    if (this.#crash !== undefined) return;
    this.#restart(error);
    // If the actor has given up instead, `completion` has the error.
    if (this.actor.shutdown.crash === undefined) this.#unreportedCrash = { error };
  }

  /**
   * If the actor is stopped after a crash and no call is waiting, the restart never happens. The crashed object is then
   * ended here.
   */
  cleanUp(): Promise<void> {
    if (this.#unreportedCrash !== undefined) this.actor.errors.offer(this.#unreportedCrash.error);
    return this.actor.endObject(this.#crash !== undefined);
  }

  #restart(error: unknown): void {
    if (this.#crash !== undefined) return;
    this.#crash = { error };
    if (!this.#policy.allows()) return this.actor.giveUp(error, true);
    this.actor.countRestart();
    this.actor.loop.restart(this.creator);
  }

  async endCrashed(): Promise<void> {
    const { actor } = this;
    const report = (thrown: unknown): void => actor.errors.report(thrown);
    await actor.endObject(true).catch(report);
    this.#unreportedCrash = undefined;
    const delay = this.#policy.announce(this.#crash?.error, report);
    actor.loop.start(this.creator, delay);
  }

  #buildFailed(error: unknown): void {
    const { actor } = this;
    if (isInstance(error, MisuseError)) {
      // The options do not fit the object, and no restart would mend that.
      if (!actor.failWaitingCalls(error)) actor.errors.offer(error);
      return actor.giveUp(error, false);
    }
    // The factory has no caller. Unless `completion` or `onRestart` is going to get its error, `onError` does.
    if (this.#policy.announces) return this.crashed(error);
    this.#restart(error);
    if (actor.shutdown.crash === undefined) actor.errors.offer(error);
  }
}

/**
 * Creates an actor that replaces its object with a new one after a crash.
 *
 * By default, any error from a method, a timer task, a background task or the factory is a crash. The
 * exception is a call that only rethrows the reason for its own abort. Use {@link SuperviseOptions.restartOn}
 * to exempt expected errors.
 *
 * After a crash, the call that threw rejects and is not repeated. The supervisor disposes the object, calls
 * the factory again, and runs the queued calls on the new object. The ref stays valid throughout.
 *
 * If there are more crashes than `maxRestarts` allows, the supervisor gives up. Queued and later calls reject
 * with {@link StoppedError}, and `completion` rejects with the last error. Watch `completion`, or let a
 * {@link scope} own the ref, so that the scope fails with it.
 *
 * A background task, a `concurrent` method or a child can crash while an ordinary call is running. That call
 * is not aborted, and the restart waits for it, so give long waits inside methods a timeout. Until the call
 * returns, `concurrent` calls still go to the old object.
 *
 * @param factory - Builds the object, at the start and after each crash. It may be async, and calls wait
 * until it has finished.
 * @param options - When and how often to restart, along with the options of {@link actor}.
 * @returns A ref that has the object's methods. Pass it to {@link controlOf} for timeouts, `tell` and `stop`.
 * @throws `TypeError` or `RangeError` if `factory` is not a function or an option is invalid.
 *
 * @example
 * ```ts
 * import { supervise } from 'millrace';
 *
 * class Tally {
 *   #total = 0;
 *   add(amount: number) {
 *     if (amount < 0) throw new RangeError('the amount is negative');
 *     return (this.#total += amount);
 *   }
 *   fail() {
 *     throw new Error('the state is corrupt');
 *   }
 * }
 *
 * await using tally = supervise(() => new Tally(), {
 *   restartOn: (error) => !(error instanceof RangeError),
 * });
 *
 * await tally.add(5);
 * await tally.add(-1).catch(() => {}); // An expected error keeps the object.
 * console.log(await tally.add(1)); // → 6
 *
 * await tally.fail().catch(() => {}); // Any other error replaces it.
 * console.log(await tally.add(1)); // → 1
 * ```
 */
export function supervise<T extends object, Self = T>(
  factory: (context: FactoryContext<Self>) => T | PromiseLike<T>,
  options?: SuperviseOptions & MethodOptions<T>,
): ActorRef<T> {
  warnOfMistakes('supervise', options, SUPERVISE_OPTIONS);
  return refTo(new RestartStrategy(factory as Factory, options as SuperviseOptions).actor);
}
