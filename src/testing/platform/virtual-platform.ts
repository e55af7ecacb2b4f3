// Replaces the platform's timers, clocks and `Math.random` with stand-ins that use the current run.
//
// Code can keep a stand-in after the run, as a module does if it is first loaded inside a scenario. So when no run is
// under way, each stand-in passes its calls to the real function.
import { checkDuration } from '../../core/arguments.js';
import { ifSupported } from '../../core/platform/host-globals.js';
import { builtin, visibleProcess } from './host.js';
import { Patches } from './patches.js';
import { promised, ticks, type TimerOptions } from './promise-timers.js';
import type { PlatformTimers } from './timers.js';

type Callback = (...args: unknown[]) => void;
type AnyFunction = (...args: never[]) => unknown;
/** What a platform function does during a run. It may return `USE_REAL`, to leave the call to the real function. */
type Virtual = (run: VirtualRun, ...args: never[]) => unknown;

interface VirtualRun {
  readonly timers: PlatformTimers;
  readonly random: () => number;
  readonly epoch: number;
}

const USE_REAL = Symbol('use the real function');
const DAY_MS = 86_400_000;
/** `performance.now` starts here and not at 0, because some packages treat a reading of 0 as missing. */
const UPTIME_MS = 1000;

let current: VirtualRun | undefined;

const dateOf = (run: VirtualRun): number => run.epoch + run.timers.scheduler.now();
const uptimeOf = (run: VirtualRun): number => UPTIME_MS + run.timers.scheduler.now();
const clear = (run: VirtualRun, handle: unknown): unknown =>
  run.timers.clear(handle) ? undefined : USE_REAL;

const TIMERS: Record<string, Virtual> = {
  setTimeout: (run, callback: Callback, ms: unknown, ...args: unknown[]) =>
    run.timers.start('setTimeout', callback, ms, args),
  setInterval: (run, callback: Callback, ms: unknown, ...args: unknown[]) =>
    run.timers.start('setInterval', callback, ms, args),
  setImmediate: (run, callback: Callback, ...args: unknown[]) =>
    run.timers.start('setImmediate', callback, 0, args),
  clearTimeout: clear,
  clearInterval: clear,
  clearImmediate: clear,
};

const PROMISES: Record<string, Virtual> = {
  setTimeout: (run, ms: unknown, value: unknown, options?: TimerOptions) =>
    promised(run.timers, 'setTimeout', ms, value, options),
  setImmediate: (run, value: unknown, options?: TimerOptions) =>
    promised(run.timers, 'setImmediate', 0, value, options),
  setInterval: (run, ms: unknown, value: unknown, options?: TimerOptions) =>
    ticks(run.timers, ms, value, options),
};

const SCHEDULER: Record<string, Virtual> = {
  wait: (run, ms: unknown, options?: TimerOptions) =>
    promised(run.timers, 'setTimeout', ms, undefined, options),
  yield: (run) => run.timers.turn(),
};

function timeoutSignal(run: VirtualRun, ms: number): AbortSignal {
  const controller = new AbortController();
  const abort = (): void =>
    controller.abort(new DOMException('The operation was aborted due to timeout', 'TimeoutError'));
  run.timers.scheduler.setPlatformTimer(checkDuration('ms', ms), abort, `AbortSignal.timeout(${ms}) aborts`);
  return controller.signal;
}

const nanoseconds = (run: VirtualRun): bigint => BigInt(uptimeOf(run)) * 1_000_000n;

function hrtime(run: VirtualRun, since: [number, number] = [0, 0]): [number, number] {
  const ms = uptimeOf(run) - since[0] * 1e3 - since[1] / 1e6;
  return [Math.floor(ms / 1e3), Math.round((ms % 1e3) * 1e6)];
}

/** The stand-in for each real function. Every run installs the same stand-ins, so V8 can keep its optimised code. */
const standIns = new WeakMap<object, AnyFunction>();

function standInFor(real: AnyFunction, virtual: Virtual, promisified: Virtual | undefined): AnyFunction {
  const known = standIns.get(real);
  if (known !== undefined) return known;
  function standIn(this: unknown, ...args: never[]): unknown {
    const result = current === undefined ? USE_REAL : virtual(current, ...args);
    return result === USE_REAL ? real.apply(this, args) : result;
  }
  const custom = Symbol.for('nodejs.util.promisify.custom');
  const promise = Reflect.get(real, custom) as AnyFunction | undefined;
  if (promise && promisified) Reflect.set(standIn, custom, standInFor(promise, promisified, undefined));
  standIns.set(real, standIn).set(standIn, standIn);
  return standIn;
}

function replace(patches: Patches, target: unknown, functions: Record<string, Virtual>): void {
  for (const key in functions) {
    const real = (target as Record<string, AnyFunction | undefined> | undefined)?.[key];
    const promisified = functions === TIMERS ? PROMISES[key] : undefined;
    if (typeof real === 'function')
      patches.set(target as object, key, standInFor(real, functions[key] as Virtual, promisified));
  }
}

/** The stand-in for `Date` is a proxy, so that the dates it makes are real, and `instanceof` works with either class. */
function standInForDate(real: DateConstructor): unknown {
  if (!standIns.has(real)) {
    const standIn: DateConstructor = new Proxy(real, {
      construct: (_, args, target) =>
        Reflect.construct(
          real,
          args.length === 0 && current ? [dateOf(current)] : args,
          target === standIn ? real : target,
        ),
      apply: () => String(new standIn()),
    });
    standIns.set(real, standIn);
  }
  return standIns.get(real);
}

const isNative = (fn: unknown): boolean => Function.prototype.toString.call(fn).includes('[native code]');

/**
 * The time at which a run's `Date` starts. Unless a test has set the date, that is the last midnight, so that a seed
 * gives the same runs all day.
 */
export function startingDate(): number {
  if (current !== undefined) return current.epoch;
  const now = Date.now();
  return isNative(Date) && isNative(Date.now) && !('isMock' in Date) ? now - (now % DAY_MS) : now;
}

const TIMER_MODULES = { 'node:timers': TIMERS, 'node:timers/promises': PROMISES };
/** Node's own timer functions, by module and name. We record each function whenever we see that it is not a fake. */
const genuine = new Map<string, unknown>();

/** Records Node's own timer functions. If `patches` is given, this also puts those functions in the place of any fakes. */
function unfakeModules(patches?: Patches): void {
  for (const [name, functions] of Object.entries(TIMER_MODULES)) {
    const module = builtin(name);
    for (const key in functions) {
      const [value, id] = [module?.[key], `${name} ${key}`];
      if (typeof value === 'function' && value.name === key && !('clock' in value)) genuine.set(id, value);
      else if (genuine.has(id)) patches?.set(module, key, genuine.get(id));
    }
  }
}

unfakeModules();

function updateImports(): void {
  // workerd has this function, but it throws an error that says that it is not implemented.
  ifSupported(() => (builtin('node:module')?.syncBuiltinESMExports as (() => void) | undefined)?.());
}

const modulePatches = new Patches();
let explorations = 0;

/**
 * Patches Node's timer modules, and returns the function that restores them. Updating their named imports is too slow to
 * do for each run, so these patches last until no exploration is left.
 */
export function patchModules(): () => void {
  const promises = builtin('node:timers/promises');
  // We patch even if another exploration already has, because a test may have installed its fakes since then.
  replace(modulePatches, builtin('node:timers'), TIMERS);
  replace(modulePatches, promises, PROMISES);
  replace(modulePatches, promises?.scheduler, SCHEDULER);
  updateImports();
  explorations++;
  return () => {
    if (--explorations > 0) return;
    modulePatches.restore();
    // Fake timers never update named imports. If we synced an import to a fake now, the import would keep the fake after
    // the test had removed it. So we sync the imports to Node's own functions, and then put the fakes back.
    unfakeModules(modulePatches);
    updateImports();
    modulePatches.restore();
  };
}

/** Makes the platform virtual for one run. To undo that, call both the returned function and `patches.restore`. */
export function patchGlobals(patches: Patches, run: VirtualRun): () => void {
  const realHrtime = visibleProcess?.hrtime;
  replace(patches, globalThis, TIMERS);
  replace(patches, Math, { random: ({ random }) => random() });
  replace(patches, Date, { now: dateOf });
  patches.set(globalThis, 'Date', standInForDate(Date));
  patches.set(Date.prototype, 'constructor', Date);
  for (const clock of new Set([performance, builtin('node:perf_hooks')?.performance])) {
    replace(patches, clock, { now: uptimeOf });
    patches.set(clock as object | undefined, 'timeOrigin', run.epoch - UPTIME_MS);
  }
  replace(patches, AbortSignal, { timeout: timeoutSignal });
  replace(patches, visibleProcess, { hrtime, uptime: (now) => uptimeOf(now) / 1000 });
  if (realHrtime !== undefined) {
    Object.assign(visibleProcess?.hrtime as object, { bigint: Reflect.get(realHrtime, 'bigint') });
    replace(patches, visibleProcess?.hrtime, { bigint: nanoseconds });
  }
  current = run;
  return () => (current = undefined);
}
