// `context.call` is usually the context of the call that the worker loop is running. A `concurrent` method or a
// background task runs outside the loop, so we record its context here for as long as its code is on the stack.
import type { Context } from '../core/run/context.js';
import type { Resource } from '../core/wait/resource.js';

let onStack: { readonly actor: Resource; readonly context: Context } | undefined;

/** Runs `action`. Until `action` returns or awaits, `context.call` of `actor` gives `context`. */
export function runAsCall<R>(actor: Resource, context: Context, action: () => R): R {
  const outer = onStack;
  onStack = { actor, context };
  try {
    return action();
  } finally {
    onStack = outer;
  }
}

export function callOnStack(actor: Resource): Context | undefined {
  return onStack?.actor === actor ? onStack.context : undefined;
}
