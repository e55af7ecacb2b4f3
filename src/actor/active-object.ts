// The plainest actor: a `WorkerLoop`, which takes envelopes from its `Mailbox` and gives each to one handler function.
import { checkFunction } from '../core/arguments.js';
import { warnIfDiagnosing, warnOfMistakes } from '../core/mistakes.js';
import type { RunOptions } from '../core/options.js';
import { type TaskContext, userContextOf } from '../core/run/context.js';
import type { StopOptions } from '../core/run/shutdown.js';
import { tag } from '../core/tag.js';
import type { Behavior } from './behavior.js';
import type { Envelope } from './envelope.js';
import { type ActorOptions, type ActorStats, readSettings } from './options.js';
import { WorkerLoop } from './worker-loop.js';

class HandlerBehavior<M> implements Behavior<M> {
  readonly label: string;
  readonly #handler: (message: M, context: TaskContext) => unknown;

  constructor(label: string, handler: (message: M, context: TaskContext) => unknown) {
    this.label = label;
    this.#handler = handler;
  }

  handle(envelope: Envelope<M>): unknown {
    // Calling `this.#handler(…)` would give this object to the user's function as `this`.
    const handler = this.#handler;
    envelope.beginRunPhase();
    return handler(envelope.message, userContextOf(envelope.job.context));
  }
}

/**
 * An actor that passes messages to one handler function, one message at a time.
 *
 * Messages wait in a bounded mailbox and are handled in the order in which they were sent. The next message
 * starts only when the handler's promise has settled, so the handler can change shared state across an
 * `await`. The handler never runs synchronously inside the call that sent the message. If it throws, only
 * that message fails.
 *
 * A handler that awaits `ask` or `stop` on its own `ActiveObject` waits for ever, because both wait for the
 * handler to return. To wrap an object with several methods, use {@link actor}.
 *
 * @typeParam M - The type of a message.
 * @typeParam R - The type of the handler's result.
 *
 * @example
 * ```ts
 * import { ActiveObject, sleep } from 'millrace';
 *
 * let total = 0;
 * await using adder = new ActiveObject(async (amount: number) => {
 *   const before = total;
 *   await sleep(1);
 *   return (total = before + amount);
 * });
 *
 * console.log(await Promise.all([adder.ask(1), adder.ask(2)])); // → [ 1, 3 ]
 * ```
 */
export class ActiveObject<M, R = void> implements AsyncDisposable {
  readonly #loop: WorkerLoop<M>;

  /**
   * Creates an actor that is ready to receive messages.
   *
   * @param handler - Called for each message. The signal in its second argument aborts when the caller of
   * `ask` gives up, or when the actor is aborted.
   * @param options - The mailbox's limits, an error handler, a pause token and a name.
   * @throws `TypeError` or `RangeError` if `handler` is not a function or an option is invalid.
   */
  constructor(handler: (message: M, context: TaskContext) => R | PromiseLike<R>, options?: ActorOptions) {
    warnOfMistakes('new ActiveObject', options, 'capacity maxWaiting pause onError name');
    checkFunction('handler', handler);
    const settings = readSettings(options, 'ActiveObject');
    this.#loop = new WorkerLoop(new HandlerBehavior(settings.label, handler), settings);
  }

  static {
    tag(this, 'ActiveObject');
  }

  /** A promise that resolves once the actor has stopped and its handler has returned. */
  get completion(): Promise<void> {
    return this.#loop.shutdown.completion.promise;
  }

  /**
   * Sends a message and waits for the handler's result.
   *
   * If the handler throws, the promise rejects with that error. A `timeout` covers both the wait in the
   * mailbox and the handler's run. `waitTimeout` limits only the wait, and `runTimeout` only the run.
   *
   * Cancel safety: an abort or timeout rejects the caller at once. A message that has not started is removed
   * and never handled. If the handler has started, its signal aborts, but it may still have an effect, and
   * the next message waits until it has returned.
   *
   * @throws {@link StoppedError} if `stop` has been called, or if an abort discards the queued message.
   * @throws {@link TimeoutError} if one of the timeouts passes first.
   * @throws {@link OverflowError} if the message would have to wait, and `maxWaiting` callers are waiting.
   */
  ask(message: M, options?: RunOptions): Promise<R> {
    warnIfDiagnosing('ActiveObject.ask', options, 'waitTimeout runTimeout signal timeout');
    return this.#loop.mailbox.send('ask', message, options);
  }

  /**
   * Sends a message and waits only until the mailbox has accepted it.
   *
   * Await each `tell`, so that a full mailbox slows the sender down. If the handler throws, the error goes to
   * {@link ActorOptions.onError}, or becomes an unhandled rejection when that option is not set.
   *
   * Cancel safety: if the promise rejects, the message is never handled. Once the promise has resolved,
   * the signal and the timeouts have no further effect.
   *
   * @throws {@link StoppedError} if `stop` has been called, or if the actor is aborted during the wait for
   * room.
   * @throws {@link TimeoutError} if the mailbox is still full after `timeout` or `waitTimeout`.
   * @throws {@link OverflowError} if the mailbox is full, and `maxWaiting` callers are waiting.
   *
   * @example
   * ```ts
   * import { ActiveObject } from 'millrace';
   *
   * const written: string[] = [];
   * const log = new ActiveObject((line: string) => written.push(line), { onError: console.error });
   *
   * await log.tell('one');
   * await log.tell('two');
   * await log.stop(); // Waits for both messages to be handled.
   * console.log(written); // → [ 'one', 'two' ]
   * ```
   */
  tell(message: M, options?: Omit<RunOptions, 'runTimeout'>): Promise<void> {
    warnIfDiagnosing('ActiveObject.tell', options, 'waitTimeout signal timeout');
    return this.#loop.mailbox.send('tell', message, options);
  }

  /**
   * Sends a message if the mailbox has room, without waiting.
   *
   * The handler's errors go where those of {@link ActiveObject.tell} do.
   *
   * @returns `true` if the message was accepted, or `false` if the mailbox is full or `stop` has been called.
   *
   * @example
   * ```ts
   * import { ActiveObject } from 'millrace';
   *
   * await using log = new ActiveObject((line: string) => line.length, { capacity: 1 });
   * console.log(log.tryTell('one'), log.tryTell('two')); // → true false
   * ```
   */
  tryTell(message: M): boolean {
    return this.#loop.mailbox.tryTell(message);
  }

  /**
   * Stops the actor, and resolves once its handler has returned for the last time.
   *
   * Later calls reject with {@link StoppedError}. By default the actor drains: it first handles every message
   * that was sent before the stop. With `mode: 'abort'`, it discards the queued messages and aborts the
   * running handler's signal. The caller of that running message gets whatever the handler then returns or
   * throws.
   *
   * Cancel safety: a stop cannot be cancelled. `gracePeriod` turns a slow drain into an abort, but even an
   * abort waits for the handler to return.
   *
   * @example
   * ```ts
   * import { ActiveObject, sleep } from 'millrace';
   *
   * const sleeper = new ActiveObject((ms: number, { signal }) => sleep(ms, { signal }));
   * const result = sleeper.ask(60_000).catch((error) => error.name);
   *
   * await sleeper.stop({ gracePeriod: 10 });
   * console.log(await result); // → StoppedError
   * ```
   */
  stop(options?: StopOptions): Promise<void> {
    warnOfMistakes('ActiveObject.stop', options, 'mode gracePeriod');
    return this.#loop.shutdown.stop(options);
  }

  /** Returns a snapshot of the actor's state and its counts of messages. */
  stats(): ActorStats {
    return this.#loop.stats();
  }

  /** Drains and stops the actor, as `stop()` does. `await using` calls this method. */
  [Symbol.asyncDispose](): Promise<void> {
    return this.stop();
  }
}
