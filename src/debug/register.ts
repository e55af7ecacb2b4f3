/**
 * Turns diagnostics on for a whole process, with no change to its code:
 * `node --import millrace/debug/register app.js`.
 *
 * If the process is about to exit while a wait is blocked, or with a pipeline that was built and never run,
 * it says so on stderr, with the line of your code. The exit code does not change. The signal `SIGUSR2`
 * prints {@link dump} on stderr, and the process goes on.
 *
 * This entry point exports nothing.
 *
 * @module
 */
import { hooks, observe } from '../core/hooks.js';
import { ifSupported } from '../core/platform/host-globals.js';
import type { Waiter } from '../core/wait/waiter.js';
import { dump, enableDiagnostics } from './index.js';
import { PipelineLog } from './pipeline-log.js';

/** Prints the reports at the right moments. It throws before it tracks anything if `node` takes no listeners. */
function reportOn(node: NodeJS.Process): void {
  const blocked = new Set<Waiter>();
  const pipelines = new PipelineLog();

  const print = (report: string): void => void node.stderr.write(`millrace: ${report}\n`);
  // Neither listener keeps the process alive. Unlike `beforeExit`, `exit` is also emitted for `process.exit()`.
  node.on('SIGUSR2', () => print(dump()));
  node.on('exit', () => {
    if (blocked.size > 0) print(`the process is exiting with ${dump()}`);
    const unused = pipelines.describeUnused();
    if (unused !== undefined) print(unused);
  });

  observe({ parked: (waiter) => blocked.add(waiter), settled: (waiter) => blocked.delete(waiter) });
  hooks.pipelines = pipelines;
}

enableDiagnostics();
// Without Node's `process`, there is no exit or signal to listen for.
ifSupported(() => reportOn(globalThis.process));
