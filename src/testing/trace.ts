import { callSite, captureStack, NO_SITE } from '../core/call-site.js';
import type { WaitLog } from '../core/wait-log.js';
import { callName } from '../core/waiter.js';
import type { Step } from './virtual-scheduler.js';

const LAST_SHOWN = 8;
const EARLY_SHOWN = 6;

interface Line {
  readonly step: Step;
  readonly overtook: boolean;
  readonly number: number;
}

/** The steps of one run, cut down to those that were out of the natural order and those that led to its end. */
export class Trace {
  readonly #log: WaitLog;
  readonly #stacks = new WeakMap<Step, Error | undefined>();
  readonly #early: Line[] = [];
  readonly #last: Line[] = [];
  #count = 0;

  constructor(log: WaitLog) {
    this.#log = log;
  }

  readonly created = (step: Step): void => {
    this.#stacks.set(
      step,
      step.waiter === undefined ? captureStack() : this.#log.waits.get(step.waiter)?.stack,
    );
  };

  ran(step: Step, overtook: boolean): void {
    const line = { step, overtook, number: ++this.#count };
    if (overtook && this.#early.length < EARLY_SHOWN) this.#early.push(line);
    if (this.#last.push(line) > LAST_SHOWN) this.#last.shift();
  }

  siteOf(step: Step): string {
    return callSite(this.#stacks.get(step));
  }

  toString(): string {
    const lines = [...new Set([...this.#early, ...this.#last])].sort((a, b) => a.number - b.number);
    if (lines.length === 0) return 'The scenario took no step.';
    const text = lines.flatMap(({ step, overtook, number }, index) => {
      const site = this.siteOf(step);
      const line = `${overtook ? ' *' : '  '} ${number}. ${describe(step)}${site === NO_SITE ? '' : ` at ${site}`}`;
      return number > (lines[index - 1]?.number ?? 0) + 1 ? ['   …', line] : [line];
    });
    return ['Steps (* went ahead of one that was due first):', ...text].join('\n');
  }
}

function describe({ kind, owner, verb, ms }: Step): string {
  if (owner === undefined) return kind === 'yield' ? 't.yield() resumes' : `a timer of ${ms} ms fires`;
  return verb === 'turn' ? `${owner.label} takes its turn` : `${callName(owner, verb ?? '')} resumes`;
}
