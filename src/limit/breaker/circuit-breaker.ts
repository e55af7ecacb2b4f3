import { checkCallback, checkDuration, labelOf, nameIn, orDefault } from '../../core/arguments.js';
import { warnIfDiagnosing, warnOfMistakes } from '../../core/mistakes.js';
import type { NameOptions, RunOptions } from '../../core/options.js';
import type { Task } from '../../core/run/context.js';
import { TaskRunner } from '../../core/run/task-runner.js';
import { notOurs, tag } from '../../core/tag.js';
import { type BreakerPayload, BreakerPolicy } from './breaker-policy.js';
import { Circuit, type CircuitState } from './circuit.js';
import { type RatioThreshold, readThreshold } from './threshold.js';

/** The options of a {@link CircuitBreaker}. */
export interface CircuitBreakerOptions extends NameOptions {
  /**
   * When the breaker opens: after this many failures in a row, or at a given share of the recent calls.
   *
   * @defaultValue 5
   */
  threshold?: number | RatioThreshold | undefined;
  /**
   * How long the breaker stays open before it lets a probe through, in milliseconds.
   *
   * @defaultValue 30,000
   */
  cooldown?: number | undefined;
  /**
   * Decides whether an error means that the service is failing. It may be async.
   *
   * Return `false` for an error such as "not found", which shows that the service is answering. The breaker
   * then counts the call as a success, and the caller still gets the error. If this function throws, the call
   * counts as a failure.
   *
   * It is not called when the caller gives up. The call's own timeout always counts as a failure, and any
   * other abort is not counted at all.
   *
   * @defaultValue Every error is a failure.
   */
  isFailure?: ((error: unknown) => boolean | PromiseLike<boolean>) | undefined;
  /**
   * Called with the new state whenever the state changes.
   *
   * The breaker has no timer. So `'half-open'` is reported at the first call, or the first read of `state`,
   * after the cooldown has ended.
   */
  onChange?: ((state: CircuitState) => unknown) | undefined;
  /**
   * Receives any error that `isFailure` or `onChange` throws.
   *
   * @defaultValue The error becomes an unhandled rejection.
   */
  onError?: ((error: unknown) => void) | undefined;
}

/** Checks a `breaker` option, and returns the breaker's circuit. The class assigns this, since the field is private. */
export let circuitOf: (breaker: CircuitBreaker | undefined, name: string) => Circuit | undefined;

/**
 * Stops calling a service that keeps failing, and checks later whether it has recovered.
 *
 * The breaker starts closed, which means that calls go through. When the failures reach `threshold`, it
 * opens, and rejects every call with {@link CircuitOpenError}. After `cooldown` it is half-open, and lets one
 * call through as a probe. The breaker closes if the probe succeeds, and opens again if the probe fails. The
 * result of a call that started before the latest change of state is not counted.
 *
 * Share one breaker among all the calls to a service. Call {@link CircuitBreaker.run}, or pass the breaker as
 * the `breaker` option of {@link retry} or of a pipeline stage's `retry`.
 *
 * @example
 * ```ts
 * import { CircuitBreaker, CircuitOpenError } from 'millrace';
 *
 * const breaker = new CircuitBreaker({ threshold: 2, cooldown: 30_000 });
 * const query = () => Promise.reject(new Error('connection refused'));
 *
 * for (let call = 1; call <= 3; call++) {
 *   await breaker.run(query, { timeout: 5000 }).catch((error) => {
 *     console.log(error instanceof CircuitOpenError ? 'not called' : error.message);
 *   });
 * }
 * // → connection refused
 * // → connection refused
 * // → not called
 * ```
 */
export class CircuitBreaker {
  readonly #circuit: Circuit;
  readonly #runner: TaskRunner<BreakerPayload>;

  /** Creates a breaker that is closed. */
  constructor(options?: CircuitBreakerOptions) {
    warnOfMistakes('new CircuitBreaker', options, 'threshold cooldown isFailure onChange onError name');
    this.#circuit = new Circuit({
      label: labelOf(nameIn(options), 'CircuitBreaker'),
      newCounter: readThreshold(orDefault(options?.threshold, 5)),
      cooldown: checkDuration('cooldown', orDefault(options?.cooldown, 30_000)),
      isFailure: checkCallback('isFailure', options?.isFailure),
      onChange: checkCallback('onChange', options?.onChange),
      onError: checkCallback('onError', options?.onError),
    });
    this.#runner = new TaskRunner(new BreakerPolicy(this.#circuit));
  }

  static {
    tag(this, 'CircuitBreaker');
    circuitOf = (breaker: CircuitBreaker | undefined, name: string): Circuit | undefined => {
      if (breaker === undefined) return undefined;
      if (!(breaker instanceof CircuitBreaker))
        throw notOurs(name, 'a CircuitBreaker', breaker, 'CircuitBreaker');
      return breaker.#circuit;
    };
  }

  /** The current state. It is `'half-open'` from the end of the cooldown until a probe succeeds or fails. */
  get state(): CircuitState {
    return this.#circuit.state;
  }

  /**
   * Runs `task` if the breaker allows it, records whether the task failed, and returns the task's result.
   *
   * `task` may be called synchronously, before this method returns.
   *
   * Give every call a `timeout` or a `runTimeout`, and make the task obey its signal. Without a time limit, a
   * probe that hangs keeps the breaker half-open, and all other calls are rejected in the meantime.
   *
   * A breaker has no queue, so `waitTimeout` rarely matters. A call whose task never started is not counted.
   *
   * Once the task has started, a timeout counts as a failure as soon as it passes, even if the task never
   * returns. That also holds for a timeout that arrives as the reason of your `signal`. So if you call the
   * breaker inside a queued task, give the queue's call a `runTimeout` instead of a `timeout`. Otherwise the
   * time spent in your own queue counts against the service.
   *
   * Cancel safety: an abort or a timeout rejects the call at once, and aborts the task's signal. An abort
   * that is not a timeout counts as neither a success nor a failure. If the aborted call was the probe,
   * another call may probe once the aborted task has returned.
   *
   * @throws {@link CircuitOpenError} if the breaker is open, or if another call is probing. The task is not
   * called. The error's `cause` is the latest failure, and its `retryAfter` is the number of milliseconds to
   * wait.
   */
  run<T>(task: Task<T>, options?: RunOptions): Promise<T> {
    warnIfDiagnosing('CircuitBreaker.run', options, 'waitTimeout runTimeout signal timeout');
    return this.#runner.run('run', task, options);
  }
}
