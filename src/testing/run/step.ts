// The vocabulary of a run. A run is a series of steps, such as a timer firing, and of choices made inside those steps,
// such as whether a fake's call fails. A strategy decides both, and nothing else varies between runs.
//
// The answer 0 to every decision gives the natural order, which is what a quick real run does. Any other answer is a
// deviation, so a schedule can be written down as its list of deviations.
import type { Resource } from '../../core/wait/resource.js';

/** What a step and a choice have in common: two ways to recognise the same decision in another run. */
export interface Decision {
  /** Counts the steps and choices of a run. An exact replay gives each decision the same serial number. */
  readonly serial: number;
  /** A hash of the chain of steps that led to this decision. It mostly stays the same under a different schedule. */
  readonly id: number;
}

/** Something that can run next. `resume` is a caller that a spent time slice has held back. */
export interface Step extends Decision {
  readonly kind: 'resume' | 'yield' | 'immediate' | 'timer' | 'abort' | 'crash';
  readonly run: () => void;
  /** Numbers the chain of steps that this step continues. The search gives priorities to these chains. */
  readonly task: number;
  readonly origin: DecisionOrigin;
  /** How many steps the run had taken when this step was created. */
  readonly madeAt: number;
  /** Set once this step has been overtaken by a step that naturally comes after it. */
  delay: Deviation | undefined;
}

export interface Resumption extends Step {
  /** The object that served the caller. The callers of one object resume in order. */
  readonly lane: Resource;
}

/** The ids of new decisions are derived from the running step's id, and from how many of each kind it has made. */
export interface DecisionOrigin {
  readonly id: number;
  readonly made: Partial<Record<Step['kind'] | ChoiceKind, number>>;
}

export type ChoiceKind =
  /** Which option `t.choose` returns. */
  | 'choose'
  /** Whether `t.chance` returns true. */
  | 'chance'
  /** Whether a fake's call fails, and whether it does so before or after taking effect. */
  | 'fail'
  /** Whether a signal from `t.signal` aborts before the next step. */
  | 'abort'
  /** Whether a process with `mayCrash` crashes before the next step. */
  | 'crash'
  /** Whether a call to a fake is lost, when its caller has crashed while the call was on its way. */
  | 'lose'
  /** Whether the time slice is spent at this operation. */
  | 'spend'
  /** Whether the oldest held caller resumes alone. In a real run, all the held callers resume together. */
  | 'resumeAlone'
  /** Whether one more reply arrives in the same tick. */
  | 'sameTick'
  /** How late a timer fired. */
  | 'lateness'
  /** How long a yield took. See `EXACT_LATENCY`. */
  | 'latency'
  /** Which of its ready cases a `select` takes. */
  | 'draw';

/** The answer `EXACT_LATENCY + ms` to a `latency` choice means exactly `ms`. Lower answers pick a standard duration. */
export const EXACT_LATENCY = 8;

export interface Choice extends Decision {
  readonly kind: ChoiceKind;
  /** The answers are the whole numbers below this. */
  readonly count: number;
  /** `exploreAll` tries the answers below this number. Only a latency has further answers, which are too many to try. */
  readonly coarse: number;
  /** For `t.chance`: how often the answer should be 1. */
  readonly probability: number | undefined;
}

/** One way in which a run left the natural order. */
export interface Deviation extends Decision {
  /** For a choice, this is its answer. For a step, it is the number of steps for which the step was delayed. */
  amount: number;
  /** For a delayed step: the id of the last step that overtook it. */
  after?: number;
}

/** What a strategy may know about the run so far. */
export interface Progress {
  readonly steps: number;
  /** Counts the steps, and the millrace operations inside them. This is what `maxSteps` limits. */
  readonly work: number;
  readonly time: number;
  /** Whether a timer that was set before the given step has yet to fire. */
  hasTimerFrom(step: number): boolean;
}

export interface ScheduleStrategy {
  /**
   * Returns an index into `options`, which are in their natural order. The first `ready` options can run now, and the
   * rest are timers for which time has to pass.
   */
  pick(options: readonly Step[], ready: number, progress: Progress): number;
  /** Returns a whole number below the choice's `count`. */
  choose(choice: Choice, progress: Progress): number;
}

export const NATURAL: ScheduleStrategy = { pick: () => 0, choose: () => 0 };
