// One run of a scenario under one schedule. A run installs its scheduler and the virtual platform, starts the scenario,
// and then repeats: let the microtasks finish, check the invariants, take one step.
import { NO_SITE } from '../../core/call-site.js';
import type { Failure } from '../../core/failure.js';
import { hooks, observe } from '../../core/hooks.js';
import { propertyOf } from '../../core/inspect.js';
import { nextTurn } from '../../core/platform/event-loop.js';
import { suspendSlice } from '../../core/schedule/time-slice.js';
import { WaitLog } from '../../core/wait/wait-log.js';
import type { Scenario } from '../explorer.js';
import { Host, type RealWork, watchRealWork } from '../platform/host.js';
import { Patches } from '../platform/patches.js';
import { PlatformTimers } from '../platform/timers.js';
import { patchGlobals } from '../platform/virtual-platform.js';
import { shortSite } from '../report/site.js';
import { Timeline } from '../report/timeline.js';
import { Random } from '../search/random.js';
import { contextOf, Registrations } from './context.js';
import { Processes } from './processes.js';
import { Scheduler } from './scheduler.js';
import type { ScheduleStrategy } from './step.js';
import { describeWaits, type Halfway, leak, overrun, signatureOf, standstill } from './verdict.js';

/** What all the runs of an exploration share. */
export interface ExplorationSettings {
  readonly seed: number;
  readonly maxSteps: number;
  /** The date at which each run starts. */
  readonly epoch: number;
  /** Throws once the exploration's signal has aborted or its timeout has passed. */
  readonly throwIfCancelled: () => void;
}

export interface Plan {
  readonly strategy: ScheduleStrategy;
  /** The number of the run in its search. Together with the seed, it fixes the values of `Math.random`. */
  readonly run: number;
  /** The failed run that this run repeats in order to describe it. Only such a repeat pays for a timeline. */
  readonly describes?: ScenarioRun;
}

/** Runs a scenario once under `plan`, and judges it. */
export type ScenarioRunner = (plan: Plan) => Promise<ScenarioRun>;

/** `standstill` means that nothing can run, although the scenario has not ended. */
type FailureKind = 'threw' | 'standstill' | 'stepLimit' | 'leak';

export interface RunFailure extends Failure {
  readonly kind: FailureKind;
}

/** Capturing a call site is slow, so a long run captures them only for this much work at its start and at its end. */
const SITES_AT_START = 5000;
const SITES_AT_END = 500;
const WAITS_BESIDE_A_THROW = 3;
/** fast-check marks the error that `fc.pre` throws with this, so that any copy of fast-check can recognise the error. */
const PRECONDITION = Symbol.for('fast-check/PreconditionFailure');

/**
 * The hooks are global, so only one run may be in progress at a time, across all explorations. This promise resolves
 * when the last run that was queued has ended.
 */
let lastQueuedRun: Promise<unknown> = Promise.resolve();

/** Whether two runs failed in the same way. Neither shrinking nor a replay may swap one failure for another. */
export function failAlike({ failure: a }: ScenarioRun, { failure: b }: ScenarioRun): boolean {
  if (a === undefined || b === undefined || a.kind !== b.kind) return false;
  return a.kind !== 'threw' || signatureOf(a.error) === signatureOf(b.error);
}

export class ScenarioRun {
  readonly settings: ExplorationSettings;
  readonly plan: Plan;
  readonly scheduler: Scheduler;
  readonly timeline: Timeline | undefined;
  readonly registrations = new Registrations();
  failure: RunFailure | undefined;
  /** Set if `fc.pre` refused the run. Such a run neither passes nor fails. */
  skipped: Failure | undefined;
  /** Who was waiting when the scenario threw. Only a run with a timeline records this. */
  waits: string[] = [];
  /** The first real timer or I/O that the scenario might be waiting for. Only a run with a timeline records this. */
  realWork: string | undefined;
  readonly #log: WaitLog;
  readonly #timers: PlatformTimers;
  readonly #realWork: RealWork[] = [];
  #halfway: Halfway | undefined;
  #hasEnded = false;
  #stopTracing: (() => void) | undefined;

  constructor(settings: ExplorationSettings, plan: Plan) {
    const length = plan.describes?.scheduler.work;
    const wantsSite = (): boolean =>
      length !== undefined &&
      (this.scheduler.work < SITES_AT_START || this.scheduler.work > length - SITES_AT_END);
    const kind = plan.describes?.failure?.kind;
    this.plan = plan;
    this.settings = settings;
    this.#log = new WaitLog(wantsSite, () => this.timeline?.tasks.current.name);
    this.timeline =
      plan.describes && new Timeline(this.#log, wantsSite, kind === 'standstill' || kind === 'stepLimit');
    this.scheduler = new Scheduler(plan.strategy, new Processes(this.#log), this.timeline);
    this.#timers = new PlatformTimers(this.scheduler);
  }

  /** Runs the scenario and its cleanups. This rejects only if the exploration has been cancelled. */
  async execute(scenario: Scenario): Promise<this> {
    this.settings.throwIfCancelled();
    lastQueuedRun = lastQueuedRun.then(() => this.#simulate(scenario));
    await lastQueuedRun;
    for (const cleanup of this.registrations.cleanups.splice(0).reverse()) {
      try {
        await cleanup();
      } catch (error) {
        this.failure ??= { error, kind: 'threw' };
      }
    }
    this.settings.throwIfCancelled();
    return this;
  }

  #simulate(scenario: Scenario): Promise<void> {
    // The run starts in a new turn of the event loop, so that no other code's microtasks run inside the simulation.
    return new Promise((resolve) =>
      nextTurn(() => {
        const host = new Host(this.#fail);
        const uninstall = this.#install(host);
        const step = (): void => {
          if (this.#step() || this.#timers.endTurns()) return host.whenQuiet(step);
          uninstall();
          host.close(resolve);
        };
        if (this.timeline === undefined) void this.#start(scenario);
        else void this.timeline.tasks.start(() => this.#start(scenario));
        host.whenQuiet(step);
      }),
    );
  }

  /** Installs the hooks and the virtual platform, and returns the function that removes them. */
  #install(host: Host): () => void {
    const { seed, epoch } = this.settings;
    const { timeline } = this;
    const { processes } = this.scheduler;
    const patches = new Patches();
    host.patch(patches);
    hooks.scheduler = this.scheduler;
    const undo = [
      suspendSlice(),
      patchGlobals(patches, { timers: this.#timers, random: new Random(seed, this.plan.run).next, epoch }),
      observe(this.#log),
      observe(processes),
      () => processes.close(),
    ];
    if (timeline !== undefined) {
      const unwatch = watchRealWork((work) => this.#realWork.push(work));
      this.#stopTracing = () => {
        this.#stopTracing = undefined;
        unwatch();
        timeline.tasks.close();
      };
      undo.push(observe(timeline), () => this.#stopTracing?.());
    }
    return () => {
      // The callers of a failed run never resume, so they must not keep listening to a signal from outside the run.
      for (const waiter of this.#log.waits.keys()) waiter.discard();
      hooks.scheduler = undefined;
      patches.restore();
      for (const action of undo.reverse()) action();
    };
  }

  async #start(scenario: Scenario): Promise<void> {
    try {
      await scenario(contextOf(this.scheduler, this.timeline, this.registrations));
      this.#hasEnded = true;
    } catch (error) {
      this.#fail(error);
    }
  }

  readonly #fail = (error: unknown): void => {
    if (this.#isDecided()) return;
    if (propertyOf(error, 'footprint') === PRECONDITION) {
      this.skipped = { error };
      return;
    }
    this.failure = { error, kind: 'threw' };
    if (this.timeline === undefined) return;
    if ([...this.#log.waits.keys()].some(({ queue }) => queue !== undefined)) {
      this.waits = describeWaits(this.#log, WAITS_BESIDE_A_THROW);
    }
    this.#findRealWork();
  };

  #isDecided(): boolean {
    return this.failure !== undefined || this.skipped !== undefined;
  }

  /** Takes one step. Returns false once the run is over. */
  #step(): boolean {
    if (this.#isDecided()) return false;
    const { scheduler, timeline } = this;
    // This run repeats a run that looped until its step limit. Async hooks would take most of the time of such a run,
    // so we stop tracing its tasks and its real I/O.
    if (this.plan.describes?.failure?.kind === 'stepLimit' && scheduler.work > SITES_AT_START)
      this.#stopTracing?.();
    try {
      for (const check of this.registrations.invariants) scheduler.clock.whileFrozen(check);
      const tooLong = this.#checkStepLimit();
      if (tooLong !== undefined) return this.#end('stepLimit', tooLong);
      if (scheduler.step(this.#hasEnded)) return true;
    } catch (error) {
      this.#fail(error);
      // The callback may have queued microtasks before it threw. One more round lets them run inside the run.
      return true;
    }
    if (this.#hasEnded) return this.#end('leak', leak(this.#log, this.#timers, timeline));
    return this.#end('standstill', standstill(this.#log, timeline, this.#findRealWork()));
  }

  #checkStepLimit(): Error | undefined {
    const { work, steps, time } = this.scheduler;
    const { maxSteps } = this.settings;
    if (work * 2 < maxSteps) return undefined;
    this.#halfway ??= { waits: [...this.#log.waits.keys()], steps, time, ticks: this.#timers.ticks };
    if (work <= maxSteps) return undefined;
    return overrun(this.#log, this.#timers, this.timeline, this.#halfway, maxSteps);
  }

  #end(kind: FailureKind, error: Error | undefined): false {
    if (error !== undefined) this.failure = { error, kind };
    return false;
  }

  #findRealWork(): string | undefined {
    const work = this.#realWork.find(({ awaited }) => awaited());
    if (work === undefined) return undefined;
    const site = shortSite(work.stack);
    this.realWork = site === NO_SITE ? work.type : `${work.type} at ${site}`;
    return this.realWork;
  }
}
