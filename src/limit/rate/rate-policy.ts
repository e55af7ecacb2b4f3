// Connects `run`, `acquire` and `acquireAll` of a RateLimiter to the rate scheduler, as the policy of a TaskRunner.
// A `rateLimiter` option does not come this way: it waits at an AdmissionGate.
import type { Task, TaskContext } from '../../core/run/context.js';
import { type CallDetails, type Policy, TaskRunner } from '../../core/run/task-runner.js';
import type { Resource } from '../../core/wait/resource.js';
import { isCancelPending, type Waiter } from '../../core/wait/waiter.js';
import { checkCost, type Cost, CostResource } from './cost.js';
import type { LimiterState } from './limiter-state.js';
import { RateRequest, type Requester } from './request.js';
import { scheduler } from './scheduler.js';

type Call = Waiter<CallCost>;

/** A call's payload, which is also the resource that the call waits for. */
class CallCost extends CostResource {
  /** Set if the call has had to wait. */
  declare wait: CallWait | undefined;

  constructor(cost: Cost) {
    super(cost);
    this.wait = undefined;
  }

  withdrawn(): void {
    this.wait?.withdraw();
  }
}

/** The wait of one call. Until it ends, the call counts towards the `maxWaiting` of each limiter in its cost. */
class CallWait implements Requester {
  readonly #call: Call;
  readonly #runner: Pick<TaskRunner<CallCost>, 'admit'>;
  readonly #request: RateRequest;
  #hasEnded = false;

  constructor(call: Call, runner: Pick<TaskRunner<CallCost>, 'admit'>) {
    this.#call = call;
    this.#runner = runner;
    this.#request = new RateRequest(call.payload.cost, this);
  }

  get isCancelPending(): boolean {
    return isCancelPending(this.#call);
  }

  begin(): void {
    for (const { limiter } of this.#request.parts) limiter.waitingCalls++;
    scheduler.enqueue(this.#request);
  }

  granted(): void {
    this.#end();
    this.#runner.admit(this.#call);
  }

  denied(limiter: LimiterState, weight: number): void {
    this.#end();
    this.#call.fail(limiter.refusalOf(weight, this.#call.operation));
  }

  /** The caller has given up, which may also happen after the grant. */
  withdraw(): void {
    if (this.#hasEnded) return;
    this.#end();
    scheduler.withdraw(this.#request);
  }

  #end(): void {
    this.#hasEnded = true;
    for (const { limiter } of this.#request.parts) limiter.waitingCalls--;
  }
}

/** `I` is the type of the argument from which a call's cost is worked out. */
export class RatePolicy<I> implements Policy<CallCost, I> {
  readonly label: string;
  readonly parent: Resource;
  readonly runner: TaskRunner<CallCost, I> = new TaskRunner(this);
  readonly #costOf: (input: I) => Cost;

  /** `parent` stands for a call that is rejected before its cost is known. `costOf` throws for a bad argument. */
  constructor(parent: Resource, costOf: (input: I) => Cost) {
    this.label = parent.label;
    this.parent = parent;
    this.#costOf = costOf;
  }

  prepare(input: I): CallDetails<CallCost> {
    const payload = new CallCost(this.#costOf(input));
    return { payload, resource: payload };
  }

  tryAdmit(call: Call): boolean {
    const { cost } = call.payload;
    checkCost(cost, call.operation);
    if (scheduler.tryHold(cost)) return true;
    checkMayWait(call);
    return false;
  }

  /** A runner has one `maxWaiting`, but a call may need several limiters. So `checkMayWait` does the counting. */
  countWaiting(): number {
    return 0;
  }

  enqueue(call: Call): void {
    call.payload.wait = new CallWait(call, this.runner);
    call.payload.wait.begin();
  }

  invoke(task: Task<unknown>, context: TaskContext, call: Call): unknown {
    try {
      return task(context);
    } finally {
      scheduler.spendAtStart(call.payload.cost);
    }
  }

  release(call: Call): void {
    if (call.job?.hasStarted) scheduler.spendAtFinish(call.payload.cost);
    else scheduler.giveBack(call.payload.cost);
  }

  /** An `acquire` spends its cost at once, so its caller has no permit to release. */
  permitFor(call: Call): undefined {
    scheduler.spend(call.payload.cost);
  }
}

/** Throws if any limiter of the call has `maxWaiting` callers already. Each such limiter counts the refusal. */
function checkMayWait(call: Call): void {
  let firstRefusal: Error | undefined;
  for (const { limiter } of call.payload.cost) {
    const refusal = limiter.waitLimit.refusal(limiter, call.operation, limiter.waitingCalls);
    firstRefusal ??= refusal;
  }
  if (firstRefusal !== undefined) throw firstRefusal;
}
