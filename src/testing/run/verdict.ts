// The ways in which a run fails without a throw.
import { plural } from '../../core/arguments.js';
import { codedError, DeadlockError } from '../../core/errors.js';
import type { WaitLog } from '../../core/wait/wait-log.js';
import type { Waiter } from '../../core/wait/waiter.js';
import type { Timers } from '../platform/timers.js';
import type { Timeline } from '../report/timeline.js';

const MOST_SHOWN = 20;

/** A run as it was halfway to its limit. */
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
  const wanted = new Set(
    waiting.filter(({ queue }) => queue !== undefined).map(({ resource: owner }) => owner),
  );
  const running = all.filter((waiter) => log.isRunning(waiter) && !wanted.has(waiter.resource));
  const rest = running.length > 0 ? ['Running:', ...listed(log, running, most)] : [];
  return [...listed(log, waiting, most), ...log.describeHolders(), ...rest];
}

const withWaits = (message: string, log: WaitLog): string => [message, ...describeWaits(log)].join('\n');

/** What a scenario that has ended left behind, if anything. */
export function leak(log: WaitLog, { scheduler }: Timers, timeline: Timeline | undefined): Error | undefined {
  const timers = scheduler.clock.timers.filter(({ source }) => source === 'millrace');
  if (timers.length === 0 && log.waits.size === 0) return undefined;
  const left = `the scenario ended with ${plural(log.waits.size, 'waiter')} and ${plural(timers.length, 'timer')} left`;
  const lines = timers
    .slice(0, MOST_SHOWN)
    .map((timer) => `  a timer of ${timer.ms} ms\n    at ${timeline?.siteOf(timer)}`);
  return codedError('ERR_LEAK', [withWaits(left, log), ...lines].join('\n'));
}

/** Why nothing can run in a scenario that has not ended. `realWork` is what it started outside the run. */
export function standstill(log: WaitLog, realWork: string | undefined): Error {
  if (realWork !== undefined) {
    const message = `the scenario waits for real I/O or a real timer (${realWork}), which explore cannot schedule. Put t.fake, t.yield() or a timer of the global scope in its place`;
    return codedError('ERR_REAL_IO', withWaits(message, log));
  }
  const outside =
    '. It awaits something outside millrace: a promise that nobody settles, the first `await import()` of a module, or real I/O, for which t.yield() can stand in';
  return new DeadlockError(
    withWaits(
      `deadlock: nothing can run, and the scenario has not ended${log.waits.size === 0 ? outside : ''}`,
      log,
    ),
  );
}

/** Why a scenario has passed `maxSteps`. A ticker keeps a deadlocked one running too. */
export function overrun(log: WaitLog, { scheduler, ticks }: Timers, half: Halfway, maxSteps: number): Error {
  const stuck = half.waits.some(
    ({ queue, resource: owner }) => queue !== undefined && (scheduler.activeAt.get(owner) ?? 0) <= half.steps,
  );
  const onlyTicks = scheduler.steps - half.steps === ticks - half.ticks;
  const passed = scheduler.time - half.time;
  if ((stuck || onlyTicks) && passed > 0 && !scheduler.hasTimerFrom(half.steps)) {
    const what = stuck ? 'a wait has gone unserved' : 'nothing else has run';
    return new DeadlockError(withWaits(`deadlock: a ticker goes on, and for ${passed} ms ${what}`, log));
  }
  const message = `the scenario did not end within ${maxSteps} steps, the limit that maxSteps sets. Is a ticker or a loop left running?`;
  return codedError('ERR_STEP_LIMIT', withWaits(message, log));
}
