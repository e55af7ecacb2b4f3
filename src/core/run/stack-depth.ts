// A task that needs no wait is called in its caller's stack. If that task calls millrace again, and so on, the stack
// would overflow, and an overflow inside Node's async context tracking ends the process. So we count how many tasks are
// on the stack, and past a limit the next task starts from a microtask instead.

const MAX_DEPTH = 32;
let depth = 0;

/** Whether there is room on the stack to start another task now. */
export function mayNest(): boolean {
  return depth < MAX_DEPTH;
}

export function enterTask(): void {
  depth++;
}

export function leaveTask(): void {
  depth--;
}

/**
 * For a call that runs a task with no `Job`, such as `retry`. It calls `start` now, counted as one task on the stack.
 * If the stack has no room, it calls `start` from a microtask instead.
 */
export function withStackGuard<T>(start: () => Promise<T>): Promise<T> {
  if (!mayNest()) return Promise.resolve().then(() => withStackGuard(start));
  enterTask();
  try {
    return start();
  } finally {
    leaveTask();
  }
}
