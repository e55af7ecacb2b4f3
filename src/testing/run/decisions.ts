import { mix } from '../search/chance.js';
import type { ChoiceKind, Deviation, Origin, Progress, Step, Strategy } from './step.js';

const KINDS = [
  'resume',
  'yield',
  'immediate',
  'timer',
  'abort',
  'choose',
  'fail',
  'spend',
  'part',
  'drift',
  'draw',
];

/** Puts a run's questions to its strategy, and keeps what it takes to repeat the answers. */
export class Decisions {
  readonly deviations: Deviation[] = [];
  /** Sums up the run so far. A run that repeats another has the same. */
  fingerprint = 0;
  steps = 0;
  readonly #strategy: Strategy;
  readonly #progress: Progress;
  #serial = 0;
  #tasks = 0;
  /** The task of the running step. */
  #task = 0;
  #origin: Origin = { id: 0, made: {} };
  #taskGoesOn = false;

  constructor(strategy: Strategy, progress: Progress) {
    this.#strategy = strategy;
    this.#progress = progress;
  }

  create(kind: Step['kind'], run: () => void): Step {
    const id = this.#nextId(kind);
    // Whether a caller was held back must not change the ids of what it does next, or shrinking could not undo it.
    const origin = kind === 'resume' ? this.#origin : { id, made: {} };
    // A step's first wait goes on with its task, and each further one begins another. Most timers are only timeouts.
    const task = this.#taskGoesOn ? ++this.#tasks : this.#task;
    if (kind !== 'timer') this.#taskGoesOn = true;
    return { kind, run, serial: this.#serial++, id, task, origin, madeAt: this.steps, setback: undefined };
  }

  choose(kind: ChoiceKind, count: number, coarse = count): number {
    if (count < 2) return 0;
    const choice = { kind, count, coarse, serial: this.#serial++, id: this.#nextId(kind) };
    this.fingerprint = mix(this.fingerprint, choice.id + count);
    const amount = this.#strategy.choose(choice, this.#progress);
    if (amount > 0) this.deviations.push({ serial: choice.serial, id: choice.id, amount });
    return amount;
  }

  pick(options: readonly Step[], ready: number): Step {
    this.fingerprint = mix(this.fingerprint, options.length);
    const index = options.length === 1 ? 0 : this.#strategy.pick(options, ready, this.#progress);
    const step = options[index] as Step;
    for (let at = 0; at < index; at++) this.#overtake(options[at] as Step, step);
    return step;
  }

  /** `step` runs now. */
  enter(step: Step): void {
    this.fingerprint = mix(this.fingerprint, step.serial);
    this.steps++;
    this.#task = step.task;
    this.#origin = step.origin;
    this.#taskGoesOn = false;
  }

  #overtake(step: Step, by: Step): void {
    if (step.setback === undefined)
      this.deviations.push((step.setback = { serial: step.serial, id: step.id, amount: 0 }));
    step.setback.amount = this.steps + 1 - step.madeAt;
    step.setback.after = by.id;
  }

  #nextId(kind: Step['kind'] | ChoiceKind): number {
    const { id, made } = this.#origin;
    return mix(id, (made[kind] = (made[kind] ?? 0) + 1) * KINDS.length + KINDS.indexOf(kind));
  }
}
