// The object behind the public PauseToken interface: it runs tasks as work, and holds them back during a pause.
import type { RunOptions, WaitOptions } from '../core/options.js';
import { warnIfDiagnosing } from '../core/mistakes.js';
import type { Task, TaskContext } from '../core/run/context.js';
import type { Job } from '../core/run/job.js';
import { type Policy, TaskRunner } from '../core/run/task-runner.js';
import { notOurs, tag } from '../core/tag.js';
import type { Resource } from '../core/wait/resource.js';
import { WaitQueue } from '../core/wait/wait-queue.js';
import type { Waiter } from '../core/wait/waiter.js';
import type { PauseState } from './pause-state.js';

type Call = Waiter<undefined>;

/** The policy of `token.run`: a task may start whenever no pause is requested. */
export class PausableTasks implements Policy {
  readonly label: string;
  readonly parent: Resource;
  readonly runner: TaskRunner = new TaskRunner(this);
  readonly state: PauseState;
  /** The calls that wait for the resume. */
  readonly held = new WaitQueue();

  constructor(state: PauseState) {
    this.label = state.label;
    this.parent = this.state = state;
    state.onRequestChange = () => (state.requested ? this.#holdBackUnstarted() : this.#admitHeld());
  }

  tryAdmit(): boolean {
    return !this.state.requested;
  }

  countWaiting(): number {
    return this.held.size;
  }

  enqueue(call: Call): void {
    call.join(this.held);
  }

  /** A task holds nothing but its place in the count of work, and its job gives that back. */
  release(): void {}

  invoke(task: Task<unknown>, context: TaskContext, call: Call): unknown {
    const { state } = this;
    const job = call.job as Job;
    // The task counts as work except while it waits in `pauseIfRequested`, which it may call several times at once.
    let openWaits = 0;
    const waitEnded = (): void => {
      if (--openWaits === 0) job.countAsWork(state);
    };
    const worker = {
      get signal() {
        return context.signal;
      },
      pauseIfRequested(options?: WaitOptions) {
        warnIfDiagnosing('PauseWorker.pauseIfRequested', options, 'signal timeout');
        const parkedBefore = state.parked.size;
        const resumed = state.waitForResume('pauseIfRequested', options, waitEnded);
        if (state.parked.size > parkedBefore && openWaits++ === 0) job.stopCountingAsWork();
        return resumed;
      },
    };
    job.countAsWork(state);
    return task(worker);
  }

  describe(): string {
    return this.state.describe();
  }

  #admitHeld(): void {
    while (this.held.first !== undefined) this.runner.admit(this.held.first);
  }

  /** A pause may be requested again after a resume has admitted some tasks, and before those have started. */
  #holdBackUnstarted(): void {
    for (const call of this.runner.takeBack().reverse()) if (call.pending) call.joinFront(this.held);
  }
}

export class Token {
  readonly #tasks: PausableTasks;

  constructor(tasks: PausableTasks) {
    this.#tasks = tasks;
  }

  static {
    tag(this, 'PauseToken');
  }

  static stateOf(token: Token): PauseState {
    return token.#tasks.state;
  }

  get isPauseRequested(): boolean {
    return this.#tasks.state.requested;
  }

  get isPaused(): boolean {
    return this.#tasks.state.paused;
  }

  run<T>(task: (worker: never) => T | PromiseLike<T>, options?: RunOptions): Promise<T> {
    warnIfDiagnosing('PauseToken.run', options, 'waitTimeout runTimeout signal timeout');
    return this.#tasks.runner.run('run', task as Task<T>, options);
  }

  waitWhilePaused(options?: WaitOptions): Promise<void> {
    warnIfDiagnosing('PauseToken.waitWhilePaused', options, 'signal timeout');
    return this.#tasks.state.waitForResume('waitWhilePaused', options);
  }
}

/** Checks the `pause` option of an actor, a pipeline or a queue, and returns the state behind the token. */
export function pauseStateOf(token: unknown): PauseState | undefined {
  if (token === undefined) return undefined;
  if (token instanceof Token) return Token.stateOf(token);
  throw notOurs('pause', 'the token of a PauseTokenSource', token, 'PauseToken');
}
