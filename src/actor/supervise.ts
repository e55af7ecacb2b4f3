import { checkFunction } from '../core/arguments.js';
import { type CallerContext, captureContext } from '../core/platform/async-context.js';
import { Context } from '../core/run/context.js';
import { isCancellation } from '../core/failure.js';
import { isInstance } from '../core/inspect.js';
import type { ActorContext, FactoryContext } from './context.js';
import { type MethodOptions, readModes } from './methods.js';
import { ObjectActor } from './object-actor.js';
import { readSettings } from './options.js';
import { type ActorRef, refTo } from './ref.js';
import { RestartPolicy, type SuperviseOptions } from './restarts.js';
import { Misuse } from './target.js';

type Factory = (context: ActorContext<never>) => unknown;

class Supervisor extends ObjectActor {
  readonly #factory: Factory;
  readonly #policy: RestartPolicy;
  /** Restarts are the supervisor's own work, so they do not run in the context of the call that crashed. */
  readonly #creator = captureContext();
  /** From a crash until the next build begins. Further failures of the same object are the same crash. */
  #restarting = false;

  constructor(factory: Factory, options: (SuperviseOptions & MethodOptions<never>) | undefined) {
    super(readSettings(options, 'supervised actor'), readModes(options));
    this.#factory = checkFunction('factory', factory);
    this.#policy = new RestartPolicy(options);
    this.interpose((context) => this.#build(context), this.#creator);
  }

  override failed(error: unknown): void {
    if (isInstance(error, Misuse) || this.#restarting) return;
    const isCrash = (): boolean => this.#policy.isCrash(error, (thrown) => this.report(thrown));
    if (this.#creator.runInAsyncScope(isCrash, undefined)) this.crashed(error);
  }

  crashed(error: unknown): void {
    if (this.#restarting) return;
    this.#restarting = true;
    if (!this.#policy.allows()) return this.giveUp(error, true);
    this.countRestart();
    this.interpose(() => this.#restart(error), this.#creator);
  }

  creatorContext(): CallerContext {
    return this.#creator;
  }

  async #restart(error: unknown): Promise<void> {
    const report = (thrown: unknown): void => this.report(thrown);
    await this.endObject(true).catch(report);
    this.interpose((context) => this.#build(context), this.#creator, this.#policy.announce(error, report));
  }

  async #build(context: Context): Promise<void> {
    const factory = this.#factory;
    this.#restarting = false;
    try {
      this.adopt("the factory's result", await factory(this.newContext()));
    } catch (error) {
      const aborted = Context.abortedWith(context);
      if (aborted !== undefined && isCancellation(error, aborted.error)) return;
      if (isInstance(error, Misuse)) return this.#refuse(error);
      this.crashed(error);
      if (this.shutdown.crash === undefined && !this.#policy.announces) this.report(error, true);
    }
  }

  /** The options are wrong, and no restart would mend that. */
  #refuse(error: Misuse): void {
    if (!this.failQueued(error)) this.report(error, true);
    this.giveUp(error, false);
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
  return refTo(new Supervisor(factory as Factory, options as SuperviseOptions));
}
