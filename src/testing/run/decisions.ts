// Asks a run's strategy for each decision, and records the deviations, from which the run can be repeated.
import { mix } from '../search/random.js';
import type { ChoiceKind, Deviation, DecisionOrigin, Progress, Step, ScheduleStrategy } from './step.js';

/** Gives each kind of decision a number, for use in ids. */
const KINDS: readonly (Step['kind'] | ChoiceKind)[] = [
  'resume',
  'yield',
  'immediate',
  'timer',
  'abort',
  'crash',
  'choose',
  'chance',
  'fail',
  'lose',
  'spend',
  'resumeAlone',
  'sameTick',
  'lateness',
  'latency',
  'draw',
];

export class Decisions {
  readonly deviations: Deviation[] = [];
  /** A hash of the run so far. If a replay has a different fingerprint, the scenario is not deterministic. */
  fingerprint = 0;
  steps = 0;
  readonly #strategy: ScheduleStrategy;
  readonly #progress: Progress;
  #nextSerial = 0;
  #lastTask = 0;
  /** The task and the origin of the running step. */
  #task = 0;
  #origin: DecisionOrigin = { id: 0, made: {} };
  /** Whether the running step has already begun the wait that continues its task. */
  #isTaskContinued = false;

  constructor(strategy: ScheduleStrategy, progress: Progress) {
    this.#strategy = strategy;
    this.#progress = progress;
  }

  create(kind: Step['kind'], run: () => void): Step {
    const id = this.#nextId(kind);
    // Shrinking removes some deviations, and finds the remaining decisions by their ids. So holding a caller back must
    // not change the ids of what that caller does next. That is why a resumption shares the origin of the step that
    // created it.
    const origin = kind === 'resume' ? this.#origin : { id, made: {} };
    // We guess that a step's first wait continues the step's task, and that each further wait starts a new task. A timer
    // does not count as that first wait, because most timers are only timeouts.
    const task = this.#isTaskContinued ? ++this.#lastTask : this.#task;
    if (kind !== 'timer') this.#isTaskContinued = true;
    return { kind, run, serial: this.#nextSerial++, id, task, origin, madeAt: this.steps, delay: undefined };
  }

  choose(kind: ChoiceKind, count: number, coarse = count, probability?: number): number {
    if (count < 2) return 0;
    const choice = { kind, count, coarse, probability, serial: this.#nextSerial++, id: this.#nextId(kind) };
    this.fingerprint = mix(this.fingerprint, choice.id + count);
    const amount = this.#strategy.choose(choice, this.#progress);
    if (amount > 0) this.deviations.push({ serial: choice.serial, id: choice.id, amount });
    return amount;
  }

  pick(options: readonly Step[], ready: number): Step {
    this.fingerprint = mix(this.fingerprint, options.length);
    const index = options.length === 1 ? 0 : this.#strategy.pick(options, ready, this.#progress);
    const step = options[index] as Step;
    for (let at = 0; at < index; at++) this.#recordDelay(options[at] as Step, step);
    return step;
  }

  /** Call this just before `step` runs. */
  enter(step: Step): void {
    this.fingerprint = mix(this.fingerprint, step.serial);
    this.steps++;
    this.#task = step.task;
    this.#origin = step.origin;
    this.#isTaskContinued = false;
  }

  #recordDelay(step: Step, overtaker: Step): void {
    if (step.delay === undefined) {
      step.delay = { serial: step.serial, id: step.id, amount: 0 };
      this.deviations.push(step.delay);
    }
    step.delay.amount = this.steps + 1 - step.madeAt;
    step.delay.after = overtaker.id;
  }

  #nextId(kind: Step['kind'] | ChoiceKind): number {
    const { id, made } = this.#origin;
    const count = (made[kind] ?? 0) + 1;
    made[kind] = count;
    return mix(id, count * KINDS.length + KINDS.indexOf(kind));
  }
}
