import type { CallerContext } from '../core/platform/async-context.js';
import type { Context } from '../core/run/context.js';
import type { Resource } from '../core/wait/resource.js';
import type { Endpoint, TreeNode } from './endpoint.js';
import type { Envelope } from './envelope.js';
import type { MemberKind, Message } from './target.js';

/**
 * A supervision strategy: when an actor's object is built, and what a crash or idleness means. `actor`, `supervise`, a
 * key of an ActorMap and a thread's host differ only in this. Each strategy creates an `ObjectActor`, and steers it.
 */
export interface Strategy {
  readonly label: string;
  /** The async context in which the actor was created. The actor's own work, such as a timer, runs in it. */
  readonly creator: CallerContext;
  /** The object cannot go on, as when a child has given up. The strategy either restarts the loop or gives up. */
  crashed(error: unknown): void;
  /** A method, a timer or a task has thrown, and the error has been delivered. By default that is no crash. */
  codeThrew?(error: unknown): void;

  // What to run in each state of the worker loop. `Behavior` describes these methods.
  build?(context: Context): Promise<void>;
  endCrashed?(): Promise<void>;
  /** By default, the object is ended. */
  cleanUp?(): Promise<void>;

  /** No call is running or waiting in the loop's mailbox. */
  idle?(): void;
  /** A concurrent call, a stream or a `keepAlive` has ended, so the actor may now be idle. */
  workEnded?(): void;
  /** The object has begun to use its signal, its tasks or what it owns. That can happen outside any call. */
  becameActive?(): void;
  beforeAbort?(): void;
  /** Stands between the loop and `ObjectActor.invoke`, for a strategy that has to see each message. */
  handle?(envelope: Envelope<Message>, isConcurrent: boolean): unknown;
  /** Takes the place of `Outcomes.drop`. */
  drop?(tells: readonly Envelope<Message>[]): void;

  /** Where the calls of `self` go, if not straight to the actor. */
  endpoint?(): Endpoint;
  kindOf?(name: string): MemberKind | undefined;
  /** The map of which the actor is a key. */
  readonly parent?: Resource;
  /** An earlier actor of the same key, which has to stop before this one can build its object or finish its stop. */
  readonly predecessor?: TreeNode | undefined;
}
