// What `CircuitBreaker.run` tells its TaskRunner. A call never waits: the circuit lets it through or refuses it at once.
import type { Failure } from '../../core/failure.js';
import type { CallDetails, Policy } from '../../core/run/task-runner.js';
import type { Waiter } from '../../core/wait/waiter.js';
import type { BreakerCall, Circuit } from './circuit.js';

export interface BreakerPayload {
  /** Set when the circuit admits the call. */
  breakerCall: BreakerCall | undefined;
  /** The answer of `isFailure`. It is set only if the task threw while its caller was still waiting. */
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
   * may be async. So we ask it here, and the runner rejects the caller only once it has answered.
   */
  inspectError({ payload }: Call, error: unknown): Promise<void> | undefined {
    const answer = this.#circuit.isFailure(error);
    if (answer instanceof Promise) {
      return answer.then((isFailure) => {
        payload.isFailure = isFailure;
      });
    }
    payload.isFailure = answer;
    return undefined;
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
    // If the caller left before the task ended, or before it started, the outcome says nothing about the service.
    const hasReturnedInTime = failure === undefined && job?.abortedWith === undefined;
    if (payload.isFailure === true) breakerCall.failed(failure?.error);
    else if (payload.isFailure === false || hasReturnedInTime) breakerCall.succeeded();
    breakerCall.end();
  }

  describe(): string {
    return this.#circuit.describe();
  }
}
