import type { Failure } from '../../core/failure.js';
import { WaitQueue } from '../../core/wait/wait-queue.js';
import type { Port } from './port.js';
import type { Run } from './run.js';
import { Stage, type StagePlan } from './stage.js';

/** Where a branch of `route` starts. */
export interface Fork {
  readonly name: string;
  readonly port: Port;
  /** The route, which is busy until the branch's line has settled. */
  readonly stage: Stage;
  attached: boolean;
}

/** The stages from a source, or from a fork, to one end. A run has one line, and one more for each branch. */
export class Line {
  readonly run: Run;
  readonly fork: Fork | undefined;
  readonly stages: Stage[] = [];
  /** The callers that wait for its result, or for its next item. */
  readonly waiters = new WaitQueue<unknown>();
  /** False for one that is attached only to be closed, so that a push source need not subscribe. */
  wanted = true;
  closed = false;
  failure: Failure | undefined;

  constructor(run: Run, fork?: Fork) {
    this.run = run;
    this.fork = fork;
  }

  /** The last plan must build an `End`. No stage takes a step until the run next works. */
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
}

/** The last stage of a line. */
export abstract class End extends Stage {
  /** The line is closed, and none of its stages is busy. */
  abstract settled(failure: Failure | undefined): void;

  /** A tracked source's callback has failed the run. That may be long before the run settles. */
  blamed(_error: unknown): void {}

  /** A source's failure was overtaken, and the run has no `onError`. */
  passOn(_error: unknown): void {}

  /** Ends the line because its end wants no more, or there is no more. */
  protected close(failure: Failure | undefined): void {
    this.over = true;
    this.input.close();
    this.run.close(this.line, failure);
  }
}
