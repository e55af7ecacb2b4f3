import { suspendSlice } from '../../core/schedule/time-slice.js';
import { NO_SITE } from '../../core/call-site.js';
import type { Failure } from '../../core/failure.js';
import { observe, hooks } from '../../core/hooks.js';
import { nextTurn } from '../../core/platform/event-loop.js';
import { WaitLog } from '../../core/wait/wait-log.js';
import type { Scenario } from '../explorer.js';
import { Host, type RealWork, watchRealWork } from '../platform/host.js';
import { Patches } from '../platform/patches.js';
import { Timers } from '../platform/timers.js';
import { patchGlobals } from '../platform/virtual-platform.js';
import { shortSite } from '../report/site.js';
import { Timeline } from '../report/timeline.js';
import { Chance } from '../search/chance.js';
import { contextOf } from './context.js';
import { Scheduler } from './scheduler.js';
import type { Strategy } from './step.js';
import { describeWaits, type Halfway, leak, overrun, standstill } from './verdict.js';

/** What all the runs of an exploration share. */
export interface Setting {
  readonly seed: number;
  readonly maxSteps: number;
  /** The date at which each run starts. */
  readonly epoch: number;
}

export interface Plan {
  readonly strategy: Strategy;
  /** With the seed, this fixes `Math.random`. */
  readonly run: number;
  /** The run that this one repeats in order to describe it. Only such a one pays for a timeline. */
  readonly describes?: Trial;
}

/** Call sites are slow to take, so a long run has them only for its start and its end. */
const SITES_AT_START = 5000;
const SITES_AT_END = 500;
const WAITS_BESIDE_A_THROW = 3;

/** The hooks are global, so runs take turns. */
let latest: Promise<unknown> = Promise.resolve();

/** One run of a scenario under one schedule. */
export class Trial {
  readonly plan: Plan;
  readonly scheduler: Scheduler;
  readonly timeline: Timeline | undefined;
  /** The failures that its fakes threw. */
  readonly injected = new Set<unknown>();
  failure: Failure | undefined;
  overran = false;
  /** Who was waiting when it threw. Only with a timeline. */
  waits: string[] = [];
  /** The first real timer or I/O that it started and might wait for, and where. Only with a timeline. */
  realWork: string | undefined;
  readonly #setting: Setting;
  readonly #log: WaitLog;
  readonly #timers: Timers;
  readonly #realWork: RealWork[] = [];
  #halfway: Halfway | undefined;
  #ended = false;
  #stopTracing: (() => void) | undefined;

  constructor(setting: Setting, plan: Plan) {
    const length = plan.describes?.scheduler.work;
    const wantsSite = (): boolean =>
      length !== undefined &&
      (this.scheduler.work < SITES_AT_START || this.scheduler.work > length - SITES_AT_END);
    this.plan = plan;
    this.#setting = setting;
    this.#log = new WaitLog(wantsSite, () => this.timeline?.tasks.current.name);
    this.timeline = plan.describes && new Timeline(this.#log, wantsSite);
    this.scheduler = new Scheduler(plan.strategy, this.timeline);
    this.#timers = new Timers(this.scheduler);
  }

  run(scenario: Scenario): Promise<this> {
    return (latest = latest.then(() => this.#run(scenario))).then(() => this);
  }

  #run(scenario: Scenario): Promise<void> {
    // From a turn of its own, so that nobody else's microtasks are caught up in the run.
    return new Promise((resolve) =>
      nextTurn(() => {
        const host = new Host(this.#fail);
        const unhook = this.#hook(host);
        const step = (): void => {
          if (this.#step() || this.#timers.endTurns()) return host.whenQuiet(step);
          unhook();
          host.close(resolve);
        };
        if (this.timeline === undefined) void this.#start(scenario);
        else void this.timeline.tasks.start(() => this.#start(scenario));
        host.whenQuiet(step);
      }),
    );
  }

  #hook(host: Host): () => void {
    const { seed, epoch } = this.#setting;
    const { timeline } = this;
    const patches = new Patches();
    host.patch(patches);
    hooks.scheduler = this.scheduler;
    const undo = [
      suspendSlice(),
      patchGlobals(patches, { timers: this.#timers, random: new Chance(seed, this.plan.run).next, epoch }),
      observe(this.#log),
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
      // A failed run's callers never resume, so they must not stay on a signal from outside.
      for (const waiter of this.#log.waits.keys()) waiter.discard();
      hooks.scheduler = undefined;
      patches.restore();
      for (const action of undo.reverse()) action();
    };
  }

  async #start(scenario: Scenario): Promise<void> {
    try {
      await scenario(contextOf(this.scheduler, this.timeline, this.injected));
      this.#ended = true;
    } catch (error) {
      this.#fail(error);
    }
  }

  readonly #fail = (error: unknown): void => {
    if (this.failure !== undefined) return;
    this.failure = { error };
    if (this.timeline === undefined) return;
    if ([...this.#log.waits.keys()].some(({ queue }) => queue !== undefined)) {
      this.waits = describeWaits(this.#log, WAITS_BESIDE_A_THROW);
    }
    this.#findRealWork();
  };

  /** False once the run is over. */
  #step(): boolean {
    if (this.failure !== undefined) return false;
    const { scheduler } = this;
    const { maxSteps } = this.#setting;
    // Async hooks would take most of the time of a run that only goes round until its limit.
    if (this.plan.describes?.overran && scheduler.work > SITES_AT_START) this.#stopTracing?.();
    if (scheduler.work * 2 >= maxSteps) {
      const { steps, time } = scheduler;
      this.#halfway ??= { waits: [...this.#log.waits.keys()], steps, time, ticks: this.#timers.ticks };
      this.overran = scheduler.work > maxSteps;
      if (this.overran) return this.#end(overrun(this.#log, this.#timers, this.#halfway, maxSteps));
    }
    try {
      if (scheduler.step(this.#ended)) return true;
    } catch (error) {
      this.#fail(error);
      // What the callback had queued by then still runs inside the run.
      return true;
    }
    if (this.#ended) return this.#end(leak(this.#log, this.#timers, this.timeline));
    return this.#end(standstill(this.#log, this.#findRealWork()));
  }

  #end(error: Error | undefined): false {
    if (error !== undefined) this.failure = { error };
    return false;
  }

  #findRealWork(): string | undefined {
    const work = this.#realWork.find(({ awaited }) => awaited());
    if (work === undefined) return undefined;
    const site = shortSite(work.stack);
    return (this.realWork = site === NO_SITE ? work.type : `${work.type} at ${site}`);
  }
}
