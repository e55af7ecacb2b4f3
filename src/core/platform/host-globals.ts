// Access to the globals that only some runtimes have.
//
// Checking that a function exists is not enough. In Next.js's edge runtime, `MessageChannel`, `setImmediate` and the
// functions of `process` all exist, and throw when they are called. So we call each function, and treat it as missing
// if it throws.
//
// Reach such a global through `globalThis`. Next.js's build warns about a bare `MessageChannel` or `process.x`.

/** Returns the result of `use`, or `undefined` if `use` throws. Never run a user's code in `use`, or its error is lost. */
export function ifSupported<T>(use: () => T): T | undefined {
  try {
    return use();
  } catch {
    return undefined;
  }
}

/** Whether `use` returns without throwing. */
export function isSupported(use: () => unknown): boolean {
  const returned = ifSupported(() => {
    use();
    return true;
  });
  return returned === true;
}

/** The global `process`, if there is one. Call its functions only inside `ifSupported` or `isSupported`. */
export function hostProcess(): Partial<NodeJS.Process> | undefined {
  return globalThis.process;
}

/** Returns one of Node's modules without importing it, or `undefined` if the runtime does not provide the module. */
export function builtinModule<Module>(name: string, from = hostProcess()): Module | undefined {
  return ifSupported(() => from?.getBuiltinModule?.(name) as Module | undefined);
}

/** Prints a warning through Node's warning system, or on the console if the runtime has no such system. */
export function warn(message: string, details?: { code: string }): void {
  const options = { type: 'MillraceWarning', ...details };
  if (!isSupported(() => globalThis.process.emitWarning(message, options)))
    globalThis.console?.warn(`millrace: ${message}`);
}
