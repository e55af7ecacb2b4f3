// A run is a series of steps, with choices made inside them. A strategy decides both, and nothing else varies.
import type { Resource } from '../../core/wait/resource.js';

/** What a step and a choice share. */
export interface Decision {
  /** Counts the steps and choices of one run, so it is the same in an exact replay. */
  readonly serial: number;
  /** Follows from what caused it, so it is mostly the same under another schedule too. */
  readonly id: number;
}

/** Something that can run next. */
export interface Step extends Decision {
  readonly kind: 'resume' | 'yield' | 'immediate' | 'timer' | 'abort';
  readonly run: () => void;
  /** The chain of steps that it goes on with. */
  readonly task: number;
  readonly origin: Origin;
  /** The steps that had been taken when it was made. */
  readonly madeAt: number;
  /** Set once a step that naturally comes after it has run first. */
  setback: Deviation | undefined;
}

export interface Resumption extends Step {
  readonly lane: Resource;
}

/** What the ids of new steps and choices derive from. */
export interface Origin {
  readonly id: number;
  readonly made: Partial<Record<Step['kind'] | ChoiceKind, number>>;
}

/** The answer 0 to each is what a quick real run does. */
export type ChoiceKind =
  /** One of the options of `t.choose`. */
  | 'choose'
  /** Whether a fake's call fails. */
  | 'fail'
  /** Whether a signal of `t.signal` aborts before the next step. */
  | 'abort'
  /** Whether the time slice is spent at this operation. */
  | 'spend'
  /** Whether the oldest held caller resumes alone, or with all the others as it really does. */
  | 'part'
  /** How late a timer is, or how long a yield took. */
  | 'drift'
  /** One of the ready cases of a `select`. */
  | 'draw';

export interface Choice extends Decision {
  readonly kind: ChoiceKind;
  readonly count: number;
  /** The answers below this one differ in kind, and a proof tries them all. The rest only lie between those. */
  readonly coarse: number;
}

/** One way in which a run left the natural order. */
export interface Deviation extends Decision {
  /** A choice's answer, or the number of steps for which a step waited. */
  amount: number;
  /** For a step: the id of the last one that it waited for. */
  after?: number;
}

export interface Progress {
  readonly steps: number;
  /** The steps, and the operations inside them. This is what `maxSteps` limits. */
  readonly work: number;
  readonly time: number;
  /** Whether a timer that was set before that step has yet to fire. */
  hasTimerFrom(step: number): boolean;
}

export interface Strategy {
  /** An index into `options`, which are in their natural order. Those from `ready` on need time to pass. */
  pick(options: readonly Step[], ready: number, progress: Progress): number;
  /** A whole number below the choice's `count`. */
  choose(choice: Choice, progress: Progress): number;
}

export const NATURAL: Strategy = { pick: () => 0, choose: () => 0 };
