/**
 * The base class of the errors that millrace raises.
 *
 * Common failures have a subclass, such as {@link TimeoutError}. Rarer failures are plain `MillraceError`s
 * that differ in their `code`. A bad argument is not a `MillraceError`: it gets a `TypeError` or a
 * `RangeError` whose message names the argument.
 *
 * When a wait fails with one of these errors, the stack trace leads to the async function that was waiting.
 *
 * @example
 * ```ts
 * import { Channel, MillraceError } from 'millrace';
 *
 * try {
 *   await new Channel<string>().receive({ timeout: 0 });
 * } catch (error) {
 *   if (error instanceof MillraceError) console.log(error.code); // → ERR_TIMEOUT
 * }
 * ```
 */
export class MillraceError extends Error {
  /**
   * Identifies the kind of error. Unlike `instanceof`, comparing codes also works when a program has loaded
   * two copies of millrace.
   */
  code = 'ERR_MILLRACE';
  /** The name of the error's class. It stays the same when the program is minified. */
  override name = 'MillraceError';
}

/**
 * Raised by a send to a closed channel, or by a receive from a channel that is closed and empty.
 *
 * If the channel was closed with an error or cancelled with a reason, a failed send has that value as its
 * `cause`. A receive rejects with the value itself instead.
 *
 * @example
 * ```ts
 * import { Channel, ChannelClosedError } from 'millrace';
 *
 * const jobs = new Channel<string>();
 * jobs.cancel('shutting down');
 * try {
 *   await jobs.send('resize');
 * } catch (error) {
 *   if (error instanceof ChannelClosedError) console.log(error.cause); // → shutting down
 * }
 * ```
 */
export class ChannelClosedError extends MillraceError {
  /** Always `'ERR_CHANNEL_CLOSED'`. */
  override code = 'ERR_CHANNEL_CLOSED';
  override name = 'ChannelClosedError';
}

/**
 * Raised when a call takes longer than its time limit.
 *
 * If the call was still waiting, it had no effect. If its function had already started, the function may have
 * acted, and it may still be running. See {@link WaitOptions}.
 *
 * @example
 * ```ts
 * import { Channel, TimeoutError } from 'millrace';
 *
 * const replies = new Channel<string>();
 * try {
 *   await replies.receive({ timeout: 10 });
 * } catch (error) {
 *   console.log(error instanceof TimeoutError); // → true
 * }
 * ```
 */
export class TimeoutError extends MillraceError {
  /** Always `'ERR_TIMEOUT'`. */
  override code = 'ERR_TIMEOUT';
  override name = 'TimeoutError';
}

/**
 * Raised when an object was stopped or disposed before it could complete a call.
 *
 * If an actor stopped because it crashed, `cause` is the error that crashed it.
 *
 * @example
 * ```ts
 * import { StoppedError, TaskQueue } from 'millrace';
 *
 * const queue = new TaskQueue();
 * await queue.stop();
 * try {
 *   await queue.run(() => 'too late');
 * } catch (error) {
 *   console.log(error instanceof StoppedError); // → true
 * }
 * ```
 */
export class StoppedError extends MillraceError {
  /** Always `'ERR_STOPPED'`. */
  override code = 'ERR_STOPPED';
  override name = 'StoppedError';
}

/**
 * Raised when more work arrives than may wait.
 *
 * A call gets this error when its object's `maxWaiting` callers are already waiting. The call has had no effect,
 * so a server can answer with a 503.
 *
 * A source that cannot be slowed down fails with it when it produces more items than its buffer holds.
 * {@link fromEvent} and {@link fromCallback} make such sources. The consumer receives the buffered items
 * first, and then this error.
 *
 * @example
 * ```ts
 * import { fromCallback, OverflowError } from 'millrace';
 *
 * const readings = fromCallback<number>(
 *   (push) => {
 *     for (const reading of [1, 2, 3]) push(reading);
 *   },
 *   { capacity: 1 },
 * );
 * try {
 *   for await (const reading of readings) void reading;
 * } catch (error) {
 *   console.log(error instanceof OverflowError); // → true
 * }
 * ```
 */
export class OverflowError extends MillraceError {
  /** Always `'ERR_OVERFLOW'`. */
  override code = 'ERR_OVERFLOW';
  override name = 'OverflowError';
}

/**
 * Raised when a {@link CircuitBreaker} refuses a call without running it.
 *
 * Its `cause` is the last failure that the breaker counted.
 *
 * @example
 * ```ts
 * import { CircuitBreaker, CircuitOpenError } from 'millrace';
 *
 * const breaker = new CircuitBreaker({ threshold: 1, cooldown: 60_000 });
 * await breaker.run(() => Promise.reject('service is down')).catch(() => {});
 * try {
 *   await breaker.run(() => 'never runs');
 * } catch (error) {
 *   if (error instanceof CircuitOpenError) console.log(error.cause); // → service is down
 * }
 * ```
 */
export class CircuitOpenError extends MillraceError {
  /** Always `'ERR_CIRCUIT_OPEN'`. */
  override code = 'ERR_CIRCUIT_OPEN';
  override name = 'CircuitOpenError';
  /**
   * How many milliseconds remain until the breaker lets a call through to test the service. If such a test
   * call is already running, this is the breaker's `cooldown`.
   */
  readonly retryAfter: number;

  /** Creates the error, for example in a test. `options.retryAfter` is 0 by default. */
  constructor(message?: string, options?: { cause?: unknown; retryAfter?: number | undefined }) {
    super(message, options);
    this.retryAfter = options?.retryAfter ?? 0;
  }
}

/**
 * Raised in place of a wait that could never end.
 *
 * Only the diagnostics in `millrace/debug` and the tools in `millrace/testing` detect deadlocks. Without
 * them, a deadlocked call just keeps waiting.
 *
 * @example
 * ```ts
 * import { DeadlockError, Mutex } from 'millrace';
 * import { enableDiagnostics } from 'millrace/debug';
 *
 * enableDiagnostics();
 * const mutex = new Mutex();
 * try {
 *   await mutex.run(() => mutex.run(() => 'needs the lock that its caller holds'));
 * } catch (error) {
 *   console.log(error instanceof DeadlockError); // → true
 * }
 * ```
 */
export class DeadlockError extends MillraceError {
  /** Always `'ERR_DEADLOCK'`. */
  override code = 'ERR_DEADLOCK';
  override name = 'DeadlockError';
}

/** Makes one of the rare errors that have their own `code` but no class of their own. */
export function codedError(code: string, message: string): MillraceError {
  return Object.assign(new MillraceError(message), { code });
}
