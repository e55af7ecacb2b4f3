import { captureContext } from '../core/async-context.js';
import { checkCallback, checkCount, checkDuration, checkFunction, orDefault } from '../core/arguments.js';
import { Context, faceOf, type Task } from '../core/context.js';
import { dispose } from '../core/dispose.js';
import { echoes, notify } from '../core/failure.js';
import { now } from '../core/now.js';
import { Ring } from '../core/ring.js';
import { type Backoff, type DelayAfter, readBackoff } from '../task/backoff.js';
import { Mailbox } from './mailbox.js';
import { type ActorOptions, readSettings } from './options.js';
import { type ActorRef, refTo } from './ref.js';
import { callMethod, checkTarget, type MethodCall, NoSuchMethod } from './target.js';

/** Options of `supervise`. `onError` also gets what a callback or a crashed target's disposer throws. */
export interface SuperviseOptions extends ActorOptions {
  /** The most restarts in any `within` milliseconds, 3 by default. One more crash stops the actor for good. */
  maxRestarts?: number | undefined;
  /** 60,000 by default. */
  within?: number | undefined;
  /** The delay before a new target is built, by the number of recent restarts. None by default. */
  backoff?: Backoff<never> | undefined;
  /** Whether a method's error is a crash. By default every one is. Otherwise it fails that call alone. */
  restartOn?: ((error: unknown) => boolean) | undefined;
  /** Called before each backoff, with the crash and the number of recent restarts, this one included. */
  onRestart?: ((error: unknown, restarts: number) => void) | undefined;
}

class Supervisor extends Mailbox<MethodCall> {
  readonly #factory: Task<object>;
  readonly #maxRestarts: number;
  readonly #within: number;
  readonly #delayAfter: DelayAfter<never>;
  readonly #restartOn: SuperviseOptions['restartOn'];
  readonly #onRestart: SuperviseOptions['onRestart'];
  /** Restarts are the supervisor's own work, so they do not run in the context of the call that crashed. */
  readonly #creator = captureContext();
  readonly #restartTimes = new Ring<number>();
  #target: object | undefined;

  constructor(factory: Task<object>, options: SuperviseOptions | undefined) {
    super(readSettings(options, 'supervised actor'));
    this.#factory = checkFunction('factory', factory);
    this.#maxRestarts = checkCount('maxRestarts', orDefault(options?.maxRestarts, 3), 0);
    this.#within = checkDuration('within', orDefault(options?.within, 60_000));
    this.#delayAfter = readBackoff(orDefault(options?.backoff, 0));
    this.#restartOn = checkCallback('restartOn', options?.restartOn);
    this.#onRestart = checkCallback('onRestart', options?.onRestart);
    this.interpose((context) => this.#build(context), this.#creator);
  }

  protected handle(call: MethodCall): unknown {
    return callMethod(this.#target as object, call, this.label);
  }

  protected override failed(error: unknown): void {
    if (error instanceof NoSuchMethod) return;
    if (this.#creator.runInAsyncScope(() => this.#isCrash(error), undefined)) this.#restartAfter(error);
  }

  protected override cleanUp(): Promise<void> {
    const target = this.#target;
    this.#target = undefined;
    return dispose(target);
  }

  #isCrash(error: unknown): boolean {
    try {
      const restartOn = this.#restartOn;
      return restartOn === undefined || restartOn(error);
    } catch (thrown) {
      this.report(thrown);
      return true;
    }
  }

  #restartAfter(error: unknown): void {
    const times = this.#restartTimes;
    while (times.size > 0 && now() - times.at(0) >= this.#within) times.shift();
    if (times.size >= this.#maxRestarts) return this.crash(error);
    times.push(now());
    this.interpose(() => this.#restart(error, times.size), this.#creator);
  }

  async #restart(error: unknown, restarts: number): Promise<void> {
    await this.cleanUp().catch((thrown: unknown) => this.report(thrown));
    notify(
      () => this.#onRestart?.call(undefined, error, restarts),
      undefined,
      (thrown) => this.report(thrown),
    );
    let delay = 0;
    try {
      delay = this.#delayAfter(restarts, { error });
    } catch (thrown) {
      this.report(thrown);
    }
    this.interpose((context) => this.#build(context), this.#creator, delay);
  }

  async #build(context: Context): Promise<void> {
    const factory = this.#factory;
    try {
      this.#target = checkTarget("the factory's result", await factory(faceOf(context)));
    } catch (error) {
      const abortion = Context.abortion(context);
      if (abortion === undefined || !echoes(error, abortion.error)) this.#restartAfter(error);
    }
  }
}

/**
 * An actor that outlives the crashes of its target. After a method throws, it rejects that call, disposes the target,
 * builds a new one and goes on with the same mailbox. A factory that throws counts as a crash too.
 * Past the restart limit, queued and later calls reject with `StoppedError`, and `completion` with the last crash.
 */
export function supervise<T extends object>(factory: Task<T>, options?: SuperviseOptions): ActorRef<T> {
  return refTo(new Supervisor(factory, options));
}
