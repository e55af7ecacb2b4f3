import { checkFunction } from '../core/arguments.js';
import { type Context, faceOf, type TaskContext } from '../core/context.js';
import type { WaitOptions } from '../core/options.js';
import type { StopOptions } from '../core/shutdown.js';
import { tag } from '../core/tag.js';
import { Mailbox } from './mailbox.js';
import { type ActorOptions, type ActorStats, readSettings, type Settings } from './options.js';

class HandlerMailbox<M> extends Mailbox<M> {
  readonly #handler: (message: M, context: TaskContext) => unknown;

  constructor(handler: (message: M, context: TaskContext) => unknown, settings: Settings) {
    super(settings);
    this.#handler = handler;
  }

  protected handle(message: M, context: Context): unknown {
    // Through a local, so that the handler does not get the mailbox as `this`.
    const handler = this.#handler;
    return handler(message, faceOf(context));
  }
}

/**
 * A handler behind a bounded mailbox. It gets one message at a time, across `await`s, in call order,
 * and never inside the caller's stack. A throw fails that call alone.
 */
export class ActiveObject<M, R = void> implements AsyncDisposable {
  readonly #mailbox: Mailbox<M>;

  constructor(handler: (message: M, context: TaskContext) => R | PromiseLike<R>, options?: ActorOptions) {
    this.#mailbox = new HandlerMailbox(
      checkFunction('handler', handler),
      readSettings(options, 'ActiveObject'),
    );
  }

  static {
    tag(this, 'ActiveObject');
  }

  /** Resolves once the object has stopped and its handler has returned. */
  get completion(): Promise<void> {
    return this.#mailbox.shutdown.completion.promise;
  }

  /**
   * Sends a message, and gives the handler's result.
   *
   * Cancel safety: the caller is rejected at once. A queued message never runs, and frees its place.
   * A running one has its signal aborted, and keeps its turn until the handler returns.
   */
  ask(message: M, options?: WaitOptions): Promise<R> {
    return this.#mailbox.ask(message, options);
  }

  /**
   * Resolves once the mailbox has the message. A failure of the handler goes to `onError`.
   *
   * Cancel safety: if it rejects, the message never runs. Once it has resolved, `options` no longer apply.
   */
  tell(message: M, options?: WaitOptions): Promise<void> {
    return this.#mailbox.tell(message, options);
  }

  /** `tell` without waiting. False when the mailbox is full, or after `stop`. */
  tryTell(message: M): boolean {
    return this.#mailbox.tryTell(message);
  }

  /** Refuses later calls with `StoppedError`, and resolves once the handler has really returned. */
  stop(options?: StopOptions): Promise<void> {
    return this.#mailbox.shutdown.stop(options);
  }

  /** A snapshot of the mailbox and the blocked callers. */
  stats(): ActorStats {
    return this.#mailbox.stats();
  }

  /** The same as `stop()`: it drains. */
  [Symbol.asyncDispose](): Promise<void> {
    return this.stop();
  }
}
