// Puts a run's time and chance in the platform's place. Each stand-in passes a call to the real function when no run is
// under way, so that code which kept one, as a module first loaded in a scenario does, goes on working.
import { checkDuration } from '../../core/arguments.js';
import { builtin, visibleProcess } from './host.js';
import { Patches } from './patches.js';
import { promised, ticks, type TimerOptions } from './promise-timers.js';
import type { Timers } from './timers.js';

type Callback = (...args: unknown[]) => void;
type AnyFunction = (...args: never[]) => unknown;
/** What a function does in a run. It may give `PASS`, to leave the call to the real one. */
type Virtual = (run: Run, ...args: never[]) => unknown;

interface Run {
  readonly timers: Timers;
  readonly random: () => number;
  readonly epoch: number;
}

const PASS = Symbol('pass');
const DAY_MS = 86_400_000;
/** Some packages take a reading of 0 for none. */
const UPTIME_MS = 1000;

let current: Run | undefined;

const dateOf = (run: Run): number => run.epoch + run.timers.scheduler.now();
const uptimeOf = (run: Run): number => UPTIME_MS + run.timers.scheduler.now();
const clear = (run: Run, handle: unknown): unknown => (run.timers.clear(handle) ? undefined : PASS);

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

function timeoutSignal(run: Run, ms: number): AbortSignal {
  const controller = new AbortController();
  const abort = (): void =>
    controller.abort(new DOMException('The operation was aborted due to timeout', 'TimeoutError'));
  run.timers.scheduler.setPlatformTimer(checkDuration('ms', ms), abort, `AbortSignal.timeout(${ms}) aborts`);
  return controller.signal;
}

const nanoseconds = (run: Run): bigint => BigInt(uptimeOf(run)) * 1_000_000n;

function hrtime(run: Run, since: [number, number] = [0, 0]): [number, number] {
  const ms = uptimeOf(run) - since[0] * 1e3 - since[1] / 1e6;
  return [Math.floor(ms / 1e3), Math.round((ms % 1e3) * 1e6)];
}

/** By the real function. Each run then puts the same ones in place, which costs the engine less. */
const standIns = new WeakMap<object, AnyFunction>();

function standInFor(real: AnyFunction, virtual: Virtual, promisified: Virtual | undefined): AnyFunction {
  const known = standIns.get(real);
  if (known !== undefined) return known;
  function standIn(this: unknown, ...args: never[]): unknown {
    const result = current === undefined ? PASS : virtual(current, ...args);
    return result === PASS ? real.apply(this, args) : result;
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

/** A proxy, so that its dates are real ones, and `instanceof` holds both ways. */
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

/** Where a run's `Date` starts. It is the same all day, so that a failure replays, unless a test has set the date. */
export function startingDate(): number {
  if (current !== undefined) return current.epoch;
  const now = Date.now();
  return isNative(Date) && isNative(Date.now) && !('isMock' in Date) ? now - (now % DAY_MS) : now;
}

const TIMER_MODULES = { 'node:timers': TIMERS, 'node:timers/promises': PROMISES };
/** Node's own functions, by module and name, as last seen with no fake in their place. */
const genuine = new Map<string, unknown>();

/** Notes Node's own timer functions, and with `patches` puts them in the place of any fakes. */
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
  try {
    (builtin('node:module')?.syncBuiltinESMExports as (() => void) | undefined)?.();
  } catch {
    // workerd has the function only to say that it is not implemented.
  }
}

const modulePatches = new Patches();
let explorations = 0;

/** Node's timer modules. It is slow to update what `import` gave of them, so this lasts until no exploration is left. */
export function patchModules(): () => void {
  const promises = builtin('node:timers/promises');
  // Each time, since a test may have put its fakes there while an earlier exploration went on.
  replace(modulePatches, builtin('node:timers'), TIMERS);
  replace(modulePatches, promises, PROMISES);
  replace(modulePatches, promises?.scheduler, SCHEDULER);
  updateImports();
  explorations++;
  return () => {
    if (--explorations > 0) return;
    modulePatches.restore();
    // Fake timers never update the imports, so one that got a fake now would keep it when they are gone.
    unfakeModules(modulePatches);
    updateImports();
    modulePatches.restore();
  };
}

/** Makes the platform virtual for one run. Gives the function that ends that, which `patches.restore` must follow. */
export function patchGlobals(patches: Patches, run: Run): () => void {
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
