/** The base class of the errors that millrace raises. Bad arguments get a `TypeError` or `RangeError`. */
export class MillraceError extends Error {
  /** Identifies the kind of error, also across two copies of the package. */
  code = 'ERR_MILLRACE';
  /** The class's name, also after minifying. */
  override name = 'MillraceError';
}

/** A send met a closed channel, or a receive met one that is closed and empty. */
export class ChannelClosedError extends MillraceError {
  override code = 'ERR_CHANNEL_CLOSED';
  override name = 'ChannelClosedError';
}

/** A call outlasted its `timeout`. */
export class TimeoutError extends MillraceError {
  override code = 'ERR_TIMEOUT';
  override name = 'TimeoutError';
}

/** The object was stopped or disposed before it could serve the call. */
export class StoppedError extends MillraceError {
  override code = 'ERR_STOPPED';
  override name = 'StoppedError';
}

/** A push source got more items than its buffer holds. */
export class OverflowError extends MillraceError {
  override code = 'ERR_OVERFLOW';
  override name = 'OverflowError';
}

/** A circuit breaker refused the call. Its `cause` is the last failure that the breaker counted. */
export class CircuitOpenError extends MillraceError {
  override code = 'ERR_CIRCUIT_OPEN';
  override name = 'CircuitOpenError';
  /** Milliseconds until a call may probe. While another call probes, it is the breaker's `cooldown`. */
  readonly retryAfter: number;

  constructor(message?: string, options?: { cause?: unknown; retryAfter?: number | undefined }) {
    super(message, options);
    this.retryAfter = options?.retryAfter ?? 0;
  }
}

/** A wait could never end. Only `millrace/debug` and `millrace/testing` raise it. */
export class DeadlockError extends MillraceError {
  override code = 'ERR_DEADLOCK';
  override name = 'DeadlockError';
}

/** For the rare errors that have a code and no class of their own. */
export function codedError(code: string, message: string): MillraceError {
  return Object.assign(new MillraceError(message), { code });
}
