import { nextTurn } from '../core/turn.js';
import { plural } from '../core/arguments.js';
import { forfeitBudget } from '../core/breath.js';
import { callSite, NO_SITE } from '../core/call-site.js';
import { codedError, DeadlockError } from '../core/errors.js';
import type { Failure } from '../core/failure.js';
import { observe, seam } from '../core/seam.js';
import { WaitLog } from '../core/wait-log.js';
import type { Explorer } from './explorer.js';
import { afterMicrotasks, interceptRejections, watchRealWork, watchTicks } from './runtime.js';
import type { Setback } from './schedule.js';
import { Trace } from './trace.js';
import { VirtualScheduler } from './virtual-scheduler.js';

export type Scenario = (t: Explorer) => unknown;

/** One run of a scenario under one schedule. Only a `detailed` one pays for call sites. */
export class Trial {
  readonly scheduler: VirtualScheduler;
  readonly trace: Trace | undefined;
  failure: Failure | undefined;
  /** The first real timer or I/O that the scenario started, and where. */
  realWork: string | undefined;
  readonly #log: WaitLog;
  readonly #maxSteps: number;
  #ended = false;
  #steps = 0;
  #tickRounds = 0;
  #ticks: ReturnType<typeof watchTicks> | undefined;

  constructor(setbacks: ReadonlyMap<number, Setback>, maxSteps: number, detailed: boolean) {
    this.#log = new WaitLog(detailed);
    this.trace = detailed ? new Trace(this.#log) : undefined;
    this.scheduler = new VirtualScheduler(setbacks, this.trace?.created);
    this.#maxSteps = maxSteps;
  }

  async run(scenario: Scenario): Promise<this> {
    // From a turn of its own, so that nobody else's microtasks are caught up in the run.
    await new Promise<void>((resolve) => nextTurn(() => afterMicrotasks(resolve)));
    const restoreRejections = interceptRejections((error) => (this.failure ??= { error }));
    const unhook = this.#hook();
    await new Promise<void>((resolve) => {
      const step = (): void => (this.#step() ? afterMicrotasks(step) : resolve());
      void this.#start(scenario);
      afterMicrotasks(step);
    }).finally(unhook);
    // Node reports unhandled rejections only once it is out of ticks.
    await new Promise<void>(nextTurn);
    restoreRejections();
    return this;
  }

  #hook(): () => void {
    seam.scheduler = this.scheduler;
    forfeitBudget();
    this.#ticks = watchTicks();
    const stopObserving = observe(this.#log);
    const stopWatching =
      this.trace &&
      watchRealWork((type, stack) => {
        const site = callSite(stack);
        this.realWork ??= site === NO_SITE ? type : `${type} at ${site}`;
      });
    return () => {
      // A failed run's callers never resume, so they must not stay on a signal from outside.
      for (const waiter of this.#log.waits.keys()) waiter.discard();
      seam.scheduler = undefined;
      this.#ticks?.stop();
      stopObserving();
      stopWatching?.();
    };
  }

  async #start(scenario: Scenario): Promise<void> {
    try {
      await scenario({ yield: () => this.scheduler.yield() });
      this.#ended = true;
    } catch (error) {
      this.failure ??= { error };
    }
  }

  /** False once the run is over. */
  #step(): boolean {
    if (this.failure !== undefined) return false;
    // Ticks take no time, so no timer may fire ahead of them.
    if (this.#ticks?.busy() && this.#tickRounds++ < this.#maxSteps) return true;
    const step = this.scheduler.take(!this.#ended);
    if (step === undefined) {
      const error = this.#ended ? this.#leak() : this.#stuck();
      if (error !== undefined) this.failure = { error };
      return false;
    }
    if (++this.#steps > this.#maxSteps) {
      const message = `the scenario did not end within ${this.#maxSteps} steps, the limit that maxSteps sets. Is a ticker or a loop left running?`;
      this.failure = { error: codedError('ERR_STEP_LIMIT', this.#withWaits(message)) };
      return false;
    }
    this.trace?.ran(step);
    step.run();
    return true;
  }

  #leak(): Error | undefined {
    const timers = [...this.scheduler.timers].filter((timer) => !timer.background);
    if (timers.length === 0 && this.#log.waits.size === 0) return undefined;
    const left = `the scenario ended with ${plural(this.#log.waits.size, 'waiter')} and ${plural(timers.length, 'timer')} left`;
    const lines = timers.map((timer) => `  a timer of ${timer.ms} ms\n    at ${this.trace?.siteOf(timer)}`);
    return codedError('ERR_LEAK', [this.#withWaits(left), ...lines].join('\n'));
  }

  #stuck(): Error {
    if (this.realWork !== undefined) {
      const message = `the scenario waits for real I/O or a real timer (${this.realWork}), which explore cannot schedule. Put t.yield() or millrace's sleep in its place`;
      return codedError('ERR_REAL_IO', this.#withWaits(message));
    }
    const outside =
      '. It awaits something outside millrace: a promise that nobody settles, or real I/O, for which t.yield() can stand in';
    const message = `deadlock: nothing can run, and the scenario has not ended${this.#log.waits.size === 0 ? outside : ''}`;
    return new DeadlockError(this.#withWaits(message));
  }

  #withWaits(message: string): string {
    const shown = [...this.#log.waits.keys()].slice(0, 20).map((waiter) => this.#log.describe(waiter));
    const more = this.#log.waits.size - shown.length;
    return [message, ...shown, ...(more > 0 ? [`  and ${more} more`] : [])].join('\n');
  }
}
