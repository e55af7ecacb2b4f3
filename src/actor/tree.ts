// How a stop travels through a tree of actors: an abort goes down at once, and a cycle of owners must not deadlock.
import { ignore } from '../core/failure.js';
import { completionOfRef, isStoppableInstance } from '../core/run/child-watch.js';
import { HOLD, type StopOptions } from '../core/run/shutdown.js';
import type { TreeNode } from './endpoint.js';
import { refStateOf } from './ref.js';

interface HasStop {
  stop(options: StopOptions): Promise<void>;
}

/** The state behind each `ActorMap`. */
export const mapNodes = /* @__PURE__ */ new WeakMap<object, TreeNode>();

/** The node that disposing `value` would stop, if any. */
export function nodeOf(value: unknown): TreeNode | undefined {
  return mapNodes.get(value as object) ?? refStateOf(value)?.current();
}

/**
 * Returns the `completion` of `value`, if it has one. Unlike the public getters, this does not call `Shutdown.watch`.
 */
export function completionOf(value: unknown): Promise<void> | undefined {
  if (!isStoppableInstance(value)) return completionOfRef(value);
  return mapNodes.get(value)?.shutdown.completion.promise ?? value.completion;
}

const ABORT_AND_HOLD = { mode: 'abort', [HOLD]: true } as const;
/**
 * The children that the abort in progress has yet to reach. We use a list, because recursion would overflow the stack
 * in a deep tree.
 */
const toAbort: HasStop[] = [];

/**
 * Aborts `value` if it is an actor, or any other millrace object that has `stop`. Its cleanup does not run until it is
 * disposed.
 */
export function abortChild(value: unknown): void {
  const child = isStoppableInstance(value) ? (value as unknown as HasStop) : refStateOf(value)?.control();
  if (child === undefined) return;
  toAbort.push(child);
  // If the list was not empty, the loop below is running further up the stack, and will come to this child.
  if (toAbort.length > 1) return;
  try {
    for (const next of toAbort) next.stop(ABORT_AND_HOLD).catch(ignore);
  } finally {
    toAbort.length = 0;
  }
}

/** Calls `Shutdown.markOverdue` on `nodes`, and on everything below them. */
export function markOverdue(nodes: (TreeNode | undefined)[]): void {
  for (const node of nodes) {
    if (node === undefined || node.shutdown.overdue) continue;
    node.shutdown.markOverdue();
    for (const child of node.children()) nodes.push(child);
  }
}

const everAwaited = /* @__PURE__ */ new WeakSet<TreeNode>();

/** `owner` is about to wait for `child` to stop. Returns true if the child's stop is itself waiting for the owner's. */
export function closesCycle(owner: TreeNode, child: TreeNode): boolean {
  everAwaited.add(child);
  // If nobody waits for the owner, there is no cycle. This saves a search at each level of a deep tree.
  if (!everAwaited.has(owner) && !owner.isEnclosed) return false;
  const reached = new Set([child]);
  for (const node of reached) {
    if (node === owner) return true;
    for (const next of node.awaited()) if (next !== undefined) reached.add(next);
  }
  return false;
}
