import { callSite, captureStack, NO_SITE } from '../core/call-site.js';
import type { WaitLog } from '../core/wait-log.js';
import { callName } from '../core/waiter.js';
import type { Step } from './virtual-scheduler.js';

const HELD_SHOWN = 3;
/** The steps shown up to one that was held back, which are those that got ahead of it, and those after it. */
const BEFORE = 4;
const AFTER = 4;
const LAST_SHOWN = 4;
/** Steps of an actor's loop and of a scope's end, which resume none of the user's calls. */
const INTERNAL = new Set<unknown>(['turn', 'end']);

interface Line {
  readonly step: Step;
  readonly number: number;
}

const isHeld = ({ rank, order }: Step): boolean => rank > order;

/** The steps of one run, cut down to those around a setback, which is where a race is, and the last few. */
export class Trace {
  readonly #log: WaitLog;
  readonly #stacks = new WeakMap<Step, Error | undefined>();
  readonly #kept = new Set<Line>();
  readonly #last: Line[] = [];
  #count = 0;
  #held = 0;
  #keepUntil = 0;

  constructor(log: WaitLog) {
    this.#log = log;
  }

  readonly created = (step: Step): void => {
    this.#stacks.set(
      step,
      step.waiter === undefined ? captureStack() : this.#log.waits.get(step.waiter)?.stack,
    );
  };

  ran(step: Step): void {
    if (INTERNAL.has(step.verb) && !isHeld(step)) return;
    const line = { step, number: ++this.#count };
    if (isHeld(step) && this.#held++ < HELD_SHOWN) {
      for (const earlier of this.#last.slice(-BEFORE)) this.#kept.add(earlier);
      this.#keepUntil = line.number + AFTER;
    }
    if (line.number <= this.#keepUntil) this.#kept.add(line);
    if (this.#last.push(line) > LAST_SHOWN) this.#last.shift();
  }

  siteOf(step: Step): string {
    return callSite(this.#stacks.get(step));
  }

  toString(): string {
    const lines = [...new Set([...this.#kept, ...this.#last])].sort((a, b) => a.number - b.number);
    if (lines.length === 0) return 'The scenario took no step.';
    const text = lines.flatMap(({ step, number }, index) => {
      const site = this.siteOf(step);
      const line = `${isHeld(step) ? ' *' : '  '} ${number}. ${describe(step)}${site === NO_SITE ? '' : ` at ${site}`}`;
      return number > (lines[index - 1]?.number ?? 0) + 1 ? ['   …', line] : [line];
    });
    return ['Steps (* was held back):', ...text].join('\n');
  }
}

function describe({ kind, owner, verb, ms }: Step): string {
  if (owner === undefined) return kind === 'yield' ? 't.yield() resumes' : `a timer of ${ms} ms fires`;
  return verb === 'turn' ? `${owner.label} takes its turn` : `${callName(owner, verb ?? '')} resumes`;
}
