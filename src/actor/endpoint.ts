// The two interfaces through which a ref, and the owner of a ref, reach an actor of any kind.
import type { InstanceWatcher } from '../core/instances.js';
import type { RunOptions } from '../core/options.js';
import type { Shutdown } from '../core/run/shutdown.js';
import type { CallKind } from './envelope.js';
import type { ActorStats } from './options.js';
import type { MemberKind, MethodCall } from './target.js';

/** Where a ref's calls go: to an actor, to one key of a map, or to a pool of threads. */
export interface Endpoint {
  send(kind: CallKind, call: MethodCall, options: RunOptions | undefined): Promise<unknown>;
  stats(): ActorStats;
  readonly shutdown: Pick<Shutdown, 'stop' | 'completion' | 'phase'> &
    Partial<Pick<Shutdown, 'crash' | 'watch'>>;
  /** The actor that a call would go to now. An endpoint whose object is on another thread leaves this out. */
  current?(): TreeNode | undefined;
  /** What the object has under `name`, or `undefined` if that is not known before a call. */
  kindOf?(name: string): MemberKind | undefined;
  /** Only a key of a map has this: see `KEY_STOPPED`. */
  keyStopped?(): Promise<void>;
  /** Only a key of a map has this, because only a key is served by one actor after another. */
  watchActors?(watcher: InstanceWatcher): () => void;
}

/** An actor or a map, as a member of a tree of owners and children. */
export interface TreeNode {
  readonly shutdown: Shutdown;
  /** The nodes that an abort of this node reaches. */
  children(): (TreeNode | undefined)[];
  /** The nodes whose stop this node's stop is waiting for now, or is bound to wait for. */
  awaited(): (TreeNode | undefined)[];
  /** Whether this node is a key of a map, or the target of another actor. That map's or actor's stop waits for it. */
  readonly isEnclosed?: boolean;
}
