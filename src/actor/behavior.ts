import type { Context } from '../core/run/context.js';
import type { Resource } from '../core/wait/resource.js';
import type { Envelope } from './envelope.js';

/**
 * What a `WorkerLoop` runs. An ActiveObject has only the first two members. The other members serve an `ObjectActor`,
 * which has an object to build and to dispose, and which has work that runs outside the loop, such as concurrent calls.
 */
export interface Behavior<M> {
  readonly label: string;
  /** Calls `envelope.beginRunPhase` and runs the user's code. The result, or the promise of it, goes to the caller. */
  handle(envelope: Envelope<M>): unknown;

  /**
   * Runs in the `starting` state. It must end by calling the loop's `started` or `restart`, or by aborting the actor.
   * It must not reject.
   */
  build?(context: Context): Promise<void> | undefined;
  /** Runs in the `restarting` state. It must end by calling the loop's `start`, and must not reject. */
  endCrashed?(): Promise<void> | undefined;
  /** Runs in the `stopping` state. If it rejects, the stop fails with that error. */
  cleanUp?(): Promise<void>;

  /** Takes the place of `Outcomes.fail`. */
  fail?(envelope: Envelope<M>, error: unknown): void;
  /** Takes the place of `Outcomes.drop`. */
  drop?(tells: readonly Envelope<M>[]): void;
  /** No call is running or waiting in the mailbox, though a system message may be about to run. */
  idle?(): void;
  beforeDrain?(): void;
  /** Rejects the calls that wait outside the loop's mailbox, and returns the accepted `tell`s among them. */
  beforeAbort?(): Envelope<M>[];
  /** Aborts the work that runs outside the loop, such as concurrent calls and background tasks. */
  abort?(reason: unknown): void;

  /** Whether calls are waiting outside the loop's mailbox. A drain has to serve those too. */
  readonly hasOtherCalls?: boolean;
  /** For deadlock detection: the resources of the jobs that run outside the loop. */
  otherWork?(): Resource[];
  /** These two take the place of the loop's own members of `Resource`. */
  readonly parent?: Resource | undefined;
  describe?(): string;
}
