/**
 * Turns diagnostics on for a whole process, with no change to its code:
 * `node --import millrace/debug/register app.js`.
 *
 * If the process is about to exit while a wait is blocked, or with a pipeline that was built and never run,
 * a report on stderr gives the line of your code that is responsible. The exit code does not change. On the
 * signal `SIGUSR2`, the result of {@link dump} is printed on stderr, and the process keeps running.
 *
 * This entry point exports nothing.
 *
 * @module
 */
import { hooks, observe } from '../core/hooks.js';
import { ifSupported } from '../core/platform/host-globals.js';
import type { Waiter } from '../core/wait/waiter.js';
import { dump, enableDiagnostics } from './index.js';
import { UnusedPipelines } from './unused-pipelines.js';

/**
 * Listens for the exit of the process and for `SIGUSR2`, and prints the reports then. We add the listeners before we
 * track anything, so that nothing is tracked on a runtime where adding them throws.
 */
function listenToProcess(node: NodeJS.Process): void {
  const blocked = new Set<Waiter>();
  const pipelines = new UnusedPipelines();

  const print = (report: string): void => void node.stderr.write(`millrace: ${report}\n`);
  // Neither listener keeps the process alive. We listen for `exit` because `beforeExit` is not emitted when the program
  // calls `process.exit()`.
  node.on('SIGUSR2', () => print(dump()));
  node.on('exit', () => {
    if (blocked.size > 0) print(`the process is exiting with ${dump()}`);
    const unused = pipelines.describe();
    if (unused !== undefined) print(unused);
  });

  observe({ parked: (waiter) => blocked.add(waiter), settled: (waiter) => blocked.delete(waiter) });
  hooks.pipelines = pipelines;
}

enableDiagnostics();
// A runtime such as a browser has no `process`. Diagnostics are on there too, but no report is printed.
ifSupported(() => listenToProcess(globalThis.process));
