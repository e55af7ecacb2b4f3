// Builds the errors for the ways in which a run fails without throwing: a leak, a deadlock, or too many steps.
import { plural } from '../../core/arguments.js';
import { codedError, DeadlockError } from '../../core/errors.js';
import { propertyOf } from '../../core/inspect.js';
import type { WaitLog } from '../../core/wait/wait-log.js';
import type { Waiter } from '../../core/wait/waiter.js';
import type { PlatformTimers } from '../platform/timers.js';
import type { Timeline } from '../report/timeline.js';

const MOST_SHOWN = 20;

/** The state of a run halfway to its step limit. Comparing it with the final state shows whether the run was stuck. */
export interface Halfway {
  readonly waits: readonly Waiter[];
  readonly steps: number;
  readonly ticks: number;
  readonly time: number;
}

function listed(log: WaitLog, waits: Waiter[], most: number): string[] {
  const shown = waits.slice(0, most).map((waiter) => log.describe(waiter));
  return waits.length > most ? [...shown, `  and ${waits.length - most} more`] : shown;
}

/** Who waits, who holds what they wait for, and which other functions have not returned. */
export function describeWaits(log: WaitLog, most = MOST_SHOWN): string[] {
  const all = [...log.waits.keys()];
  const waiting = all.filter((waiter) => !log.isRunning(waiter));
  const wanted = new Set(waiting.filter(({ queue }) => queue !== undefined).map(({ resource }) => resource));
  const running = all.filter((waiter) => log.isRunning(waiter) && !wanted.has(waiter.resource));
  const rest = running.length > 0 ? ['Running:', ...listed(log, running, most)] : [];
  return [...listed(log, waiting, most), ...log.describeHolders(), ...rest];
}

function withWaits(message: string, log: WaitLog, timeline?: Timeline): string {
  // A task that waits for a millrace object is named beside that wait. Any other stuck task has to be named here.
  const callers = new Set([...log.waits.values()].map(({ caller }) => caller));
  const stuck = [...new Set(timeline?.tasks.unfinished)].filter((name) => !callers.has(`, from ${name}`));
  const rest = stuck.length > MOST_SHOWN ? ` and ${stuck.length - MOST_SHOWN} more` : '';
  const tasks = stuck.length > 0 ? [`Not ended: ${stuck.slice(0, MOST_SHOWN).join(', ')}${rest}`] : [];
  return [message, ...describeWaits(log), ...tasks].join('\n');
}

/**
 * Tells one thrown error from another. A message often holds values that vary with the schedule, so we use the error's
 * name and code, and the line of the user's code that created it.
 */
export function signatureOf(error: unknown): string {
  const [name, code, stack] = ['name', 'code', 'stack'].map((key) => {
    const value = propertyOf(error, key);
    return typeof value === 'string' ? value : '';
  });
  const frame = stack
    ?.split('\n')
    .find((line) => /:\d+:\d+\)?$/.test(line) && !/node:|node_modules/.test(line));
  return `${name} ${code} ${frame?.split(/[\s(]/).at(-1)}`;
}

/** The error for the waits and timers that a finished scenario has left behind, if there are any. */
export function leak(
  log: WaitLog,
  { scheduler }: PlatformTimers,
  timeline: Timeline | undefined,
): Error | undefined {
  const timers = scheduler.clock.timers.filter(({ source }) => source === 'millrace');
  if (timers.length === 0 && log.waits.size === 0) return undefined;
  const left = `the scenario ended with ${plural(log.waits.size, 'waiter')} and ${plural(timers.length, 'timer')} left`;
  const lines = timers
    .slice(0, MOST_SHOWN)
    .map((timer) => `  a timer of ${timer.ms} ms\n    at ${timeline?.siteOf(timer)}`);
  return codedError('ERR_LEAK', [withWaits(left, log), ...lines].join('\n'));
}

/** The error for a scenario that has not ended although nothing can run. `realWork` is any real I/O that it started. */
export function standstill(
  log: WaitLog,
  timeline: Timeline | undefined,
  realWork: string | undefined,
): Error {
  if (realWork !== undefined) {
    const message = `the scenario waits for real I/O or a real timer (${realWork}), which explore cannot schedule. Put t.fake, t.yield() or a timer of the global scope in its place`;
    return codedError('ERR_REAL_IO', withWaits(message, log, timeline));
  }
  const outside =
    '. It awaits something outside millrace: a promise that nobody settles, the first `await import()` of a module, or real I/O, for which t.yield() can stand in';
  return new DeadlockError(
    withWaits(
      `deadlock: nothing can run, and the scenario has not ended${log.waits.size === 0 ? outside : ''}`,
      log,
      timeline,
    ),
  );
}

/**
 * The error for a run that has passed `maxSteps`. A ticker keeps even a deadlocked scenario taking steps. So if a wait
 * went unserved for the whole second half of the run, or only the ticker ran, we report a deadlock.
 */
export function overrun(
  log: WaitLog,
  { scheduler, ticks }: PlatformTimers,
  timeline: Timeline | undefined,
  half: Halfway,
  maxSteps: number,
): Error {
  const stuck = half.waits.some(
    ({ queue, resource }) => queue !== undefined && (scheduler.activeAt.get(resource) ?? 0) <= half.steps,
  );
  const onlyTicks = scheduler.steps - half.steps === ticks - half.ticks;
  const passed = scheduler.time - half.time;
  if ((stuck || onlyTicks) && passed > 0 && !scheduler.hasTimerFrom(half.steps)) {
    const what = stuck ? 'a wait has gone unserved' : 'nothing else has run';
    return new DeadlockError(
      withWaits(`deadlock: a ticker goes on, and for ${passed} ms ${what}`, log, timeline),
    );
  }
  const message = `the scenario did not end within ${maxSteps} steps, the limit that maxSteps sets. Is a ticker or a loop left running?`;
  return codedError('ERR_STEP_LIMIT', withWaits(message, log, timeline));
}
