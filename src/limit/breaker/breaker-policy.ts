// What `CircuitBreaker.run` tells its TaskRunner. A call never waits: the circuit lets it through or refuses it at once.
import type { Failure } from '../../core/failure.js';
import type { Task, TaskContext } from '../../core/run/context.js';
import type { CallDetails, Policy } from '../../core/run/task-runner.js';
import { adopt } from '../../core/thenable.js';
import type { Waiter } from '../../core/wait/waiter.js';
import type { BreakerCall, Circuit } from './circuit.js';

export interface BreakerPayload {
  /** Set when the circuit admits the call. */
  breakerCall: BreakerCall | undefined;
  /** The answer of the user's `isFailure`, if it was asked about the task's error. */
  isFailure: boolean | undefined;
}

type Call = Waiter<BreakerPayload>;

export class BreakerPolicy implements Policy<BreakerPayload> {
  readonly label: string;
  readonly #circuit: Circuit;

  constructor(circuit: Circuit) {
    this.label = circuit.label;
    this.#circuit = circuit;
  }

  prepare(): CallDetails<BreakerPayload> {
    return { payload: { breakerCall: undefined, isFailure: undefined } };
  }

  tryAdmit(call: Call): boolean {
    this.#circuit.check();
    call.payload.breakerCall = this.#circuit.admit();
    return true;
  }

  // `tryAdmit` never returns false, so the runner never calls these two methods.
  countWaiting(): number {
    return 0;
  }

  enqueue(): void {}

  /**
   * A caller that catches the task's error expects the breaker's state to reflect that error already. But `isFailure`
   * may be async. So we ask it here, as a part of the task, and the caller is rejected only once it has answered.
   */
  invoke(task: Task<unknown>, context: TaskContext, call: Call): unknown {
    if (this.#circuit.countsEveryError) return task(context);
    try {
      const result = adopt(task(context));
      return result instanceof Promise
        ? result.catch((error) => this.#classifyAndRethrow(call, error))
        : result;
    } catch (error) {
      return this.#classifyAndRethrow(call, error);
    }
  }

  /** A call that timed out before its task started has not reached the service, so that timeout does not count. */
  withdrawn(call: Waiter, reason: unknown): void {
    if (call.job?.hasStarted) (call as Call).payload.breakerCall?.aborted(reason);
  }

  /**
   * The outcome is counted here, after the caller has got it. Counting may call `onChange`, and if that aborted the
   * caller's signal any earlier, the caller would get the abort's reason in place of the task's outcome.
   */
  release({ job, payload }: Call, failure: Failure | undefined): void {
    const breakerCall = payload.breakerCall as BreakerCall;
    // An outcome says nothing about the service if the caller had left before the task ended, or before it started.
    // `isFailure` is never asked in that case, so an answer counts even if the caller left while it was being worked out.
    if (job?.abortedWith === undefined || payload.isFailure !== undefined) {
      if (failure === undefined || payload.isFailure === false) breakerCall.succeeded();
      else breakerCall.failed(failure.error);
    }
    breakerCall.end();
  }

  describe(): string {
    return this.#circuit.describe();
  }

  #classifyAndRethrow(call: Call, error: unknown): Promise<never> {
    // If the caller has left, the error is probably due to the abort, and says nothing about the service.
    if (!call.pending) throw error;
    const rethrow = (isFailure: boolean): never => {
      call.payload.isFailure = isFailure;
      throw error;
    };
    const answer = this.#circuit.isFailure(error);
    return answer instanceof Promise ? answer.then(rethrow) : rethrow(answer);
  }
}
