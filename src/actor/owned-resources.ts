// What one object has passed to `context.own`: a DisposerStack, in which some of the values are child actors.
import { type ErrorHandler, ignore } from '../core/failure.js';
import { watchChild } from '../core/run/child-watch.js';
import { dispose } from '../core/run/dispose.js';
import { DisposerStack } from '../core/run/disposer-stack.js';
import { startTimer, type StopTimer } from '../core/schedule/timers.js';
import type { Resource } from '../core/wait/resource.js';
import type { TreeNode } from './endpoint.js';
import { refStateOf } from './ref.js';
import { abortChild, closesCycle, completionOf, markOverdue, nodeOf } from './tree.js';

export class OwnedResources {
  /** The child whose stop `disposeAll` is waiting for. */
  awaitedChild: TreeNode | undefined;
  readonly #stack = new DisposerStack();
  /** Each value that is owned, with the function that stops watching it. A value that is owned twice is disposed once. */
  readonly #watches = new WeakMap<object, () => void>();
  #stopOverdueTimer: StopTimer | undefined;

  children(): (TreeNode | undefined)[] {
    return this.#stack.values().map(nodeOf);
  }

  /**
   * Takes ownership of `value`. A child that stops is forgotten, so an object may own a child for each client without
   * leaking. If the child stopped because of a crash, `onCrash` is called too.
   */
  add(value: object, owner: Resource, onCrash: ErrorHandler): void {
    if (this.#watches.has(value)) return;
    const entry = this.#stack.push(value);
    const forget = (): void => {
      this.#stack.remove(entry);
      this.#watches.delete(value);
    };
    const failed = (error: unknown): void => {
      forget();
      // If the child did not crash, the error came from its disposer. That error has gone to whoever stopped the child.
      if (refStateOf(value)?.crash() !== undefined) onCrash(error);
    };
    const completion = completionOf(value);
    this.#watches.set(value, completion ? watchChild(owner, value, completion, forget, failed) : ignore);
  }

  abort(): void {
    for (const value of this.#stack.values().reverse()) abortChild(value);
  }

  /**
   * An aborted child is disposed only after its owner, and the owner is disposed only after its own code has returned.
   * If that code is awaiting the `completion` of a descendant, the two would wait for each other for ever. So if the
   * code is still running a moment after the abort, the descendants whose `completion` has been read are disposed
   * early.
   */
  markOverdueIf(isOwnerRunning: () => boolean): void {
    if (this.#stopOverdueTimer !== undefined || !isOwnerRunning()) return;
    this.#stopOverdueTimer = startTimer(0, () => {
      this.#stopOverdueTimer = undefined;
      if (isOwnerRunning()) markOverdue(this.children());
    });
  }

  /** The owner's code has returned, so `markOverdueIf` has nothing left to wait for. */
  ownerReturned(): void {
    this.#stopOverdueTimer?.();
  }

  /** See `DisposerStack.disposeAll`. */
  disposeAll(owner: TreeNode, onError: ErrorHandler, onDone: () => void): Promise<void> {
    return this.#stack.disposeAll(onError, onDone, (value) => {
      this.#watches.get(value as object)?.();
      const child = nodeOf(value);
      // Actors may own each other. The last owner in such a cycle stops the first, but must not wait for it.
      const isCycle = child !== undefined && closesCycle(owner, child);
      this.awaitedChild = isCycle ? undefined : child;
      if (!isCycle) return dispose(value);
      dispose(value).catch(ignore);
      return Promise.resolve();
    });
  }
}
