// The event loop of a run. Microtasks keep their real order, and a strategy orders everything else.
//
// Invariants:
// - An operation takes effect when it is called. A spent time slice holds back only the resumption of its caller.
// - Once a caller is held back, so is every later caller, until no caller is held. A real time slice does the same.
// - Time stands still while a caller is held back, unless a busy loop would keep it still for ever.
// - Immediates run in order, and so do the platform's timers of the same length.
// - The natural order is fair: a step that is ready runs in the end, even beside a loop that is always ready.
// - No step of a crashed process runs.
import { ignore } from '../../core/failure.js';
import type { Scheduler as SchedulerHooks } from '../../core/hooks.js';
import { captureContext } from '../../core/platform/async-context.js';
import type { Job } from '../../core/run/job.js';
import type { Resource } from '../../core/wait/resource.js';
import type { Waiter } from '../../core/wait/waiter.js';
import { Decisions } from './decisions.js';
import { HeldCallers } from './held-callers.js';
import type { SimulatedProcess, Processes } from './processes.js';
import type { ChoiceKind, Progress, Resumption, Step, ScheduleStrategy } from './step.js';
import { type VirtualTimer, VirtualClock } from './virtual-clock.js';

export interface HeldCall {
  readonly resource: Resource;
  readonly operation: string;
  readonly waiter: Waiter | undefined;
  /** True if what is held back is a loop inside millrace, and not a caller. */
  readonly isInternal: boolean;
  /** True if this is the call at which the slice was spent. */
  readonly isFirst: boolean;
}

/** Follows a run in order to describe it. */
export interface Tracer {
  /** A call had no need to wait, and its caller resumes at once. */
  served(resource: Resource, operation: string): void;
  held(step: Step, call: HeldCall): void;
  /** `text` is what to say when the step runs. It is undefined for millrace's own timers and turns. */
  made(step: Step, text: string | undefined): void;
  ran(step: Step, sharesTick: boolean): void;
  cancelled(step: Step): void;
  /** Something happened inside the running step. It is unusual if it would not happen in the natural run. */
  note(text: string, isUnusual: boolean): void;
}

type Cancel = () => void;

/** To keep a step cheap, the strategy is offered at most this many steps of each kind. */
const MOST_OFFERED = 256;
/** How much work one round of a loop inside millrace counts as. A step counts as 1. */
const ROUND_WORK = 0.01;
/**
 * After a loop has been held back, it runs this many rounds before it can be held again. Otherwise the loop could be
 * held for ever and get nothing done.
 */
const FREE_ROUNDS = 16;
/**
 * The time slice is spent once a single step has done this much work. Also, if this much work is done and no timer
 * fires, the clock is moved forward.
 */
const BUSY_WORK = 2000;
/**
 * A loop that has spent a whole slice may be polling for another task. With full slices it would use up `maxSteps`
 * while that task takes a few steps. So while other steps are waiting, the loop's further slices are this short.
 */
const POLLING_WORK = 20;

export class Scheduler implements SchedulerHooks, Progress {
  readonly decisions: Decisions;
  readonly clock: VirtualClock;
  readonly processes: Processes;
  work = 0;
  /** Counts the operations at which the slice could have been spent. */
  operations = 0;
  /** The step in which each object last did something. */
  readonly activeAt = new WeakMap<Resource, number>();
  readonly #tracer: Tracer | undefined;
  readonly #held = new HeldCallers();
  readonly #yields = new Set<Step>();
  /**
   * The yields that stand for a reply. Several replies may arrive in the same tick. The other yields are requests on
   * their way to a fake.
   */
  readonly #replies = new Set<Step>();
  /** The value is true for an immediate of the platform's, and false for a turn that millrace asked for. */
  readonly #immediates = new Map<Step, boolean>();
  /** The aborts and crashes that may come before any later step, or never. */
  readonly #faults = new Set<Step>();
  /** The process of each pending step that has one. */
  readonly #owners = new Map<Step, SimulatedProcess>();
  /** The immediates created before this step are running as one phase of the event loop, which no timer interrupts. */
  #immediatePhaseUntil = 0;
  /** Whether the event loop is on its way from the timers to the immediates. */
  #isPastTimers = false;
  #workAtStepStart = 0;
  #workAtLastNudge = 0;
  #draws = 0;
  #freeRounds = 0;
  /** Whether the latest operation was millrace's own, and not a call of the user's. */
  #isInternal = false;
  /** True from when a loop spends a whole slice until no caller is held back. */
  #isLoopBusy = false;

  constructor(strategy: ScheduleStrategy, processes: Processes, tracer: Tracer | undefined) {
    this.decisions = new Decisions(strategy, this);
    this.clock = new VirtualClock(this.decisions, (text) => tracer?.note(text, true));
    this.processes = processes;
    this.#tracer = tracer;
  }

  get steps(): number {
    return this.decisions.steps;
  }

  get time(): number {
    return this.clock.time;
  }

  get holding(): boolean {
    return this.#held.size > 0;
  }

  now(): number {
    return this.clock.now();
  }

  hasTimerFrom(step: number): boolean {
    return this.clock.timers.some((timer) => timer.madeAt < step);
  }

  holdsBack(resource: Resource, operation: string | undefined, isRound: boolean): boolean {
    this.activeAt.set(resource, this.steps);
    this.#isInternal = operation === undefined;
    if (!this.#isInternal && this.processes.current?.hasCrashed) return true;
    const isFreeRound = isRound && this.#freeRounds-- > 0;
    if (!isFreeRound) {
      this.operations++;
      if (this.holding) return true;
      if (this.#hasUsedSlice()) {
        this.#isLoopBusy = true;
        return true;
      }
      if (this.choose('spend', 2) > 0) return true;
    }
    this.work += isRound ? ROUND_WORK : 1;
    if (operation !== undefined) this.#tracer?.served(resource, operation);
    return false;
  }

  defer(resource: Resource, operation: string, resume: () => void, waiter: Waiter | undefined): void {
    const isInternal = this.#isInternal && waiter === undefined;
    const owner = this.#ownerOfHeld(resource, waiter, isInternal);
    if (owner?.hasCrashed) return;
    const lane = resource.parent ?? resource;
    const step = Object.assign(this.decisions.create('resume', resume), { lane });
    if (owner !== undefined) this.#owners.set(step, owner);
    this.#tracer?.held(step, { resource, operation, waiter, isInternal, isFirst: !this.holding });
    this.#held.add(step);
  }

  adopt(waiter: Waiter): void {
    this.processes.adopt(waiter);
  }

  isCrashed(job: Job): boolean {
    return this.processes.isCrashed(job);
  }

  draw(count: number): number {
    // The natural answer rotates, so that no case of a `select` starves in the natural order.
    return (this.#draws++ + this.choose('draw', count)) % count;
  }

  choose(kind: ChoiceKind, count: number): number {
    return this.decisions.choose(kind, count);
  }

  setTimer(ms: number, fire: () => void, background: boolean): Cancel {
    return this.#addTimer(ms, fire, background ? 'background' : 'millrace', undefined);
  }

  setPlatformTimer(ms: number, fire: () => void, text: string): Cancel {
    return this.#addTimer(ms, fire, 'platform', text);
  }

  /** The platform's `setImmediate` passes `text`, and millrace does not. */
  afterTurn(fire: () => void, text?: string): Cancel {
    if (this.processes.current?.hasCrashed) return ignore;
    const step = this.#own(this.#create('immediate', inContext(fire), text));
    this.#immediates.set(step, text !== undefined);
    return () => this.#cancel(step);
  }

  /** Waits for a reply from outside. */
  yield(text: string): Promise<void> {
    return new Promise((resume) => {
      if (this.processes.current?.hasCrashed) return;
      const step = this.#own(this.#create('yield', resume, text));
      this.#yields.add(step);
      this.#replies.add(step);
    });
  }

  /** Waits for a request to reach a fake. A request that has been sent stays on its way even if its sender crashes. */
  sendRequest(text: string): Promise<void> {
    return new Promise((resume) => {
      if (!this.processes.current?.hasCrashed) this.#yields.add(this.#create('yield', resume, text));
    });
  }

  /** Lets `inject` run as any later step, or never. */
  addFault(kind: 'abort' | 'crash', inject: () => void, text: string | undefined): Cancel {
    if (this.processes.current?.hasCrashed) return ignore;
    const step = this.#own(this.#create(kind, inContext(inject), text));
    this.#faults.add(step);
    return () => this.#cancel(step);
  }

  /** Crashes `process`, and drops every step that it is waiting for. */
  crash(process: SimulatedProcess): void {
    this.processes.crash(process);
    for (const step of this.#held.drain()) if (!this.#owners.get(step)?.hasCrashed) this.#held.add(step);
    for (const [step, owner] of this.#owners) if (owner.hasCrashed) this.#cancel(step);
  }

  /** Takes the next step, and returns whether there was one. Once the scenario has ended, this only tidies up. */
  step(hasEnded: boolean): boolean {
    if (!this.holding) this.#isLoopBusy = false;
    if (this.work - this.#workAtLastNudge >= BUSY_WORK) {
      this.#workAtLastNudge = this.work;
      if (!hasEnded) this.clock.nudge();
    }
    const step = (hasEnded ? undefined : this.#chooseFault()) ?? this.#pick(hasEnded);
    if (step === undefined) return false;
    const isReply = this.#replies.has(step);
    const steps = this.#take(step);
    this.decisions.enter(step);
    if (isReply) steps.push(...this.#takeRepliesOfSameTick(this.#owners.get(step)));
    this.clock.stepped();
    this.#freeRounds = step.kind === 'resume' ? FREE_ROUNDS * steps.length : 0;
    this.work += steps.length;
    this.#workAtStepStart = this.work;
    for (const taken of steps) {
      // An earlier step of this group may have crashed the process.
      if (this.#owners.get(taken)?.hasCrashed) continue;
      this.#owners.delete(taken);
      this.#tracer?.ran(taken, isReply && taken !== step);
      taken.run();
    }
    return true;
  }

  #hasUsedSlice(): boolean {
    const mayBePolling = this.#isLoopBusy && this.#yields.size + this.#immediates.size > 0;
    return this.work - this.#workAtStepStart >= (mayBePolling ? POLLING_WORK : BUSY_WORK);
  }

  /**
   * Returns the process that a held caller belongs to. A waiter is granted by somebody else's code, so the current
   * process does not tell us whose waiter it is. The loop of a lock or a queue belongs to no process, because it serves
   * all its callers and must outlive the caller that happened to wake it. We recognise such a resource by its
   * `spareCapacity`. It runs the user's functions as jobs, and `Processes` stops those jobs at a crash.
   */
  #ownerOfHeld(
    resource: Resource,
    waiter: Waiter | undefined,
    isInternal: boolean,
  ): SimulatedProcess | undefined {
    if (waiter !== undefined) return this.processes.ownerOf(waiter);
    return isInternal && resource.spareCapacity !== undefined ? undefined : this.processes.current;
  }

  #create(kind: Step['kind'], run: () => void, text: string | undefined): Step {
    const step = this.decisions.create(kind, run);
    this.#tracer?.made(step, text);
    return step;
  }

  #own(step: Step): Step {
    const process = this.processes.current;
    if (process !== undefined) this.#owners.set(step, process);
    return step;
  }

  #cancel(step: Step): void {
    if (step.kind === 'timer') this.clock.remove(step as VirtualTimer);
    else this.#remove(step);
    if (step.kind !== 'resume') this.#owners.delete(step);
    this.#tracer?.cancelled(step);
  }

  #remove(step: Step): void {
    this.#yields.delete(step);
    this.#replies.delete(step);
    this.#immediates.delete(step);
    this.#faults.delete(step);
  }

  #addTimer(ms: number, fire: () => void, source: VirtualTimer['source'], text: string | undefined): Cancel {
    if (this.processes.current?.hasCrashed) return ignore;
    const due = this.clock.dueIn(ms);
    const timer = Object.assign(this.decisions.create('timer', inContext(fire)), { ms, due, source });
    this.#tracer?.made(timer, text);
    this.#own(timer);
    this.clock.add(timer);
    return () => this.#cancel(timer);
  }

  #chooseFault(): Step | undefined {
    for (const step of this.#faults) if (this.choose(step.kind as 'abort' | 'crash', 2) > 0) return step;
    return undefined;
  }

  #pick(hasEnded: boolean): Step | undefined {
    const immediate = this.#nextImmediate(hasEnded);
    const timers = this.#nextTimers(hasEnded, immediate);
    const others = firstOf(this.#yields);
    if (immediate !== undefined) {
      const at = others.findIndex((step) => step.serial > immediate.serial);
      others.splice(at < 0 ? others.length : at, 0, immediate);
    }
    if (this.holding) others.unshift(...this.#held.heads(MOST_OFFERED));
    // In the natural order, held callers resume before any other step. But a busy loop is held again after each slice,
    // and would starve the other steps. So while a loop is busy, the oldest step goes first.
    if (this.#isLoopBusy) others.sort((a, b) => a.serial - b.serial);
    const isTimerDue = this.clock.nextDue <= this.clock.time;
    const options = isTimerDue ? [...timers, ...others] : [...others, ...timers];
    if (options.length === 0) return undefined;
    return this.decisions.pick(options, isTimerDue ? options.length : others.length);
  }

  #nextImmediate(hasEnded: boolean): Step | undefined {
    for (const [step, isPlatforms] of this.#immediates) if (!hasEnded || !isPlatforms) return step;
    return undefined;
  }

  #nextTimers(hasEnded: boolean, immediate: Step | undefined): VirtualTimer[] {
    const { nextDue, time, firingUntil } = this.clock;
    if (nextDue === Infinity || (this.holding && nextDue > firingUntil)) return [];
    if (immediate !== undefined) {
      // A real event loop reaches a pending immediate within 1 ms, so only a timer that is due by then can come first.
      // If the loop has just run its timers, it reaches the immediate before any more time passes.
      const latestDue = time + (this.#isPastTimers ? 0 : 1);
      if (immediate.madeAt < this.#immediatePhaseUntil || nextDue > latestDue) return [];
    }
    const next = this.clock.next(MOST_OFFERED);
    if (!hasEnded) return next;
    return next.filter(({ source, ms }) => source !== 'platform' && (ms === 0 || nextDue <= time));
  }

  /** Removes `step` from where it waits. Returns it, with any held callers that resume together with it. */
  #take(step: Step): Step[] {
    this.#isPastTimers =
      step.kind === 'timer' || (this.#isPastTimers && step.kind !== 'immediate' && this.#immediates.size > 0);
    if (step.kind === 'timer') {
      this.clock.fire(step as VirtualTimer);
      this.#workAtLastNudge = this.work;
    } else if (step.kind === 'immediate') {
      this.#remove(step);
      if (step.madeAt >= this.#immediatePhaseUntil) this.#immediatePhaseUntil = this.steps + 1;
    } else if (step.kind === 'resume') {
      const mayTakeAll = this.#held.size > 1 && this.#held.isOldest(step as Resumption);
      if (mayTakeAll && this.choose('resumeAlone', 2) === 0) return this.#held.drain();
      this.#held.remove(step as Resumption);
    } else {
      this.#remove(step);
      if (!this.holding && this.#immediates.size === 0) this.clock.outsideReturns();
    }
    return [step];
  }

  /**
   * One read of a socket can answer several calls, whose promises then all resolve before any microtask runs. Processes
   * do not share an event loop, so only the replies to `process` qualify.
   */
  #takeRepliesOfSameTick(process: SimulatedProcess | undefined): Step[] {
    const replies: Step[] = [];
    const isForProcess = (step: Step): boolean => this.#owners.get(step) === process;
    while (firstOf(this.#replies, isForProcess, 1).length > 0 && this.choose('sameTick', 2) > 0) {
      const options = firstOf(this.#replies, isForProcess);
      const reply = this.decisions.pick(options, options.length);
      this.#remove(reply);
      this.decisions.enter(reply);
      replies.push(reply);
    }
    return replies;
  }
}

/** A real timer's callback sees the `AsyncLocalStorage` store in which the timer was set, so a virtual timer's must too. */
function inContext(callback: () => void): () => void {
  const context = captureContext();
  return () => context.runInAsyncScope(callback, undefined);
}

function firstOf(
  steps: Iterable<Step>,
  matches: (step: Step) => boolean = () => true,
  most = MOST_OFFERED,
): Step[] {
  const found: Step[] = [];
  for (const step of steps) {
    if (matches(step)) found.push(step);
    if (found.length === most) break;
  }
  return found;
}
