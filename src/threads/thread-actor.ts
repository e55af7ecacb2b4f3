import { type MethodOptions, readModes } from '../actor/methods.js';
import { readSettings } from '../actor/options.js';
import { type ActorRef, refTo } from '../actor/ref.js';
import { RestartPolicy, type SuperviseOptions } from '../actor/restarts.js';
import { checkFunction, checkNumber, checkPeriod, orDefault } from '../core/arguments.js';
import { Crew } from './caller/crew.js';
import type { WorkerLike } from './caller/worker.js';
import { node } from './wire/ports.js';

/** Options of `threadActor`. A thread's death is always a crash, and a method's error is one only if `restartOn` says so. */
export interface ThreadOptions<T = unknown> extends SuperviseOptions, Pick<MethodOptions<T>, 'concurrent'> {
  /** Milliseconds in which a new worker must call `host`, 10,000 by default. The factory's own time is not limited. */
  startTimeout?: number | undefined;
}

/** Options of `threadPool`. `maxRestarts` counts for each thread, and the pool stops when one passes it. */
export interface ThreadPoolOptions<T = unknown> extends ThreadOptions<T> {
  /** By default, one for each core. */
  threads?: number | undefined;
}

function start<T>(
  spawn: () => WorkerLike,
  options: ThreadOptions<T> | undefined,
  kind: string,
  threads: number,
): ActorRef<T> {
  checkFunction('spawn', spawn);
  const settings = readSettings(options, kind);
  if ((options as MethodOptions<T> | undefined)?.stepwise !== undefined) {
    throw new TypeError(`stepwise is not an option of a ${kind}, since a generator cannot leave its thread`);
  }
  const plan = {
    spawn,
    label: settings.label,
    modes: readModes(options),
    startTimeout: checkPeriod('startTimeout', orDefault(options?.startTimeout, 10_000)),
    pooled: threads > 1,
    cautious: options?.restartOn !== undefined,
  };
  return refTo(
    new Crew(
      settings,
      plan,
      Array.from({ length: threads }, () => new RestartPolicy(options)),
    ),
  );
}

/**
 * An actor on a thread of its own. `spawn` starts a worker whose file calls `host`, and is called again after a crash.
 * Arguments and results are cloned. An idle thread keeps no process alive, and none outlives `stop`.
 *
 * Cancel safety: the caller is rejected at once. A call that has not started never does. A running one keeps its turn,
 * and its `context.call.signal` aborts.
 */
export function threadActor<T extends object>(
  spawn: () => WorkerLike,
  options?: ThreadOptions<T>,
): ActorRef<T> {
  return start(spawn, options, 'thread actor', 1);
}

function cores(): number {
  const { navigator } = globalThis as { navigator?: { hardwareConcurrency?: number } };
  return node?.getBuiltinModule?.('node:os').availableParallelism() ?? navigator?.hardwareConcurrency ?? 2;
}

/**
 * As `threadActor`, with a copy of the object on each of several threads. Each call goes to the least busy one,
 * so calls start in about their order, and no copy sees them all.
 */
export function threadPool<T extends object>(
  spawn: () => WorkerLike,
  options?: ThreadPoolOptions<T>,
): ActorRef<T> {
  const threads = checkNumber(
    'threads',
    options?.threads === undefined ? cores() : options.threads,
    'an integer of at least 1',
    (count) => Number.isInteger(count) && count >= 1,
  );
  return start(spawn, options, 'thread pool', threads);
}
