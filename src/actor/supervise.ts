import { checkFunction } from '../core/arguments.js';
import { type CallerContext, captureContext } from '../core/async-context.js';
import { Context } from '../core/context.js';
import { echoes } from '../core/failure.js';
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
    if (error instanceof Misuse || this.#restarting) return;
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
      if (aborted !== undefined && echoes(error, aborted.error)) return;
      if (error instanceof Misuse) return this.#refuse(error);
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
 * An actor that outlives the crashes of its target. After a method throws, it rejects that call, disposes the target,
 * builds a new one and goes on with the same mailbox. A factory that throws counts as a crash too.
 * Past the restart limit, queued and later calls reject with `StoppedError`, and `completion` with the last crash.
 */
export function supervise<T extends object, Self = T>(
  factory: (context: FactoryContext<Self>) => T | PromiseLike<T>,
  options?: SuperviseOptions & MethodOptions<T>,
): ActorRef<T> {
  return refTo(new Supervisor(factory as Factory, options as SuperviseOptions));
}
