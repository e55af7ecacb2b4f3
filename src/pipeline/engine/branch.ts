// A branch is a row of stages that leads to one end. Every run has a main branch, which starts at the source.
// `route` adds a branch for each of its names.
import type { Failure } from '../../core/failure.js';
import { WaitQueue } from '../../core/wait/wait-queue.js';
import type { Port } from './port.js';
import type { Run } from './run.js';
import { Stage, type StagePlan } from './stage.js';

/** The place at which a branch of `route` starts. */
export interface Fork {
  readonly name: string;
  readonly port: Port;
  /** The `route` stage, which stays busy until the branch has settled. */
  readonly stage: Stage;
  attached: boolean;
}

export class Branch {
  readonly run: Run;
  /** The main branch has no fork. */
  readonly fork: Fork | undefined;
  readonly stages: Stage[] = [];
  /** The callers that wait for the branch's result, or for its next item. */
  readonly waiters = new WaitQueue<unknown>();
  /** False if the branch is attached only in order to be closed. A push source then has no need to subscribe. */
  wanted = true;
  closed = false;
  failure: Failure | undefined;

  constructor(run: Run, fork?: Fork) {
    this.run = run;
    this.fork = fork;
  }

  /** Builds the stages, and returns the last, which must be an `End`. No stage takes a step until the run next works. */
  attach<E extends End>(plans: readonly StagePlan[]): E {
    const { fork } = this;
    if (fork?.attached) throw new TypeError(`the items of the branch "${fork.name}" can be read only once`);
    if (fork !== undefined) {
      fork.attached = true;
      fork.stage.busy++;
    }
    this.run.attach(this, plans);
    return this.stages.at(-1) as E;
  }

  /**
   * The user's code on this branch has been given `failure`. If the failure came in through the fork, it does not count
   * as delivered yet, because it has still to come out of `route` itself.
   */
  markDelivered(failure: Failure): void {
    if (failure !== this.fork?.port.failure) this.run.failures.markDelivered(failure);
  }
}

/** The last stage of a branch, which gives the outcome to the user. */
export abstract class End extends Stage {
  /** Called once the branch has closed, and none of its stages is busy. */
  abstract settled(failure: Failure | undefined): void;

  /** A callback of a tracked source has failed the run. The run may not settle until much later. */
  trackingFailed(_error: unknown): void {}

  /** Receives a source's error that was never delivered, if the run has no `onError`. */
  forwardSourceError(_error: unknown): void {}

  /** Closes the branch, because this end wants no more items or there are no more. */
  protected close(failure: Failure | undefined): void {
    this.over = true;
    this.input.close();
    this.run.close(this.branch, failure);
  }
}
