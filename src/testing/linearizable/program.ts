import { wrongType } from '../../core/arguments.js';
import { dispose } from '../../core/run/dispose.js';
import { codedError } from '../../core/errors.js';
import { isInstance } from '../../core/inspect.js';
import type { ScenarioContext } from '../explorer.js';
import { NATURAL } from '../run/step.js';
import { type Plan, type Setting, Trial } from '../run/trial.js';
import type { Attempt } from '../search/search.js';
import { remember } from './arguments.js';
import type { Evidence } from './evidence.js';
import { type Entry, fits, Judge } from './history.js';
import { type Call, comesOf, perform, spellCall } from './outcome.js';

/** The calls of each task. */
export type Program = readonly (readonly Call[])[];

type Factory = (t: ScenarioContext) => unknown;

export interface Subject {
  readonly system: Factory;
  readonly model: Factory | undefined;
  readonly methods: readonly string[];
  readonly evidence: Evidence;
}

/** A mistake in the check itself, which no schedule is to blame for. */
class Misuse {
  readonly error: unknown;

  constructor(error: unknown) {
    this.error = error;
  }
}

async function build(subject: Subject, role: 'system' | 'model', t: ScenarioContext): Promise<object> {
  const target: unknown = await (subject[role] ?? subject.system)(t);
  if (Object(target) !== target) throw new Misuse(wrongType(`the result of ${role}`, 'an object', target));
  for (const method of subject.methods) {
    const value: unknown = Reflect.get(target as object, method);
    if (typeof value !== 'function')
      throw new Misuse(wrongType(`the ${role}'s ${method}`, 'a method', value));
  }
  return target as object;
}

function rethrowMisuse({ failure }: Trial): void {
  if (failure !== undefined && isInstance(failure.error, Misuse)) throw failure.error.error;
}

async function replayOnModel(
  subject: Subject,
  setting: Setting,
  entries: readonly Entry[],
): Promise<string[]> {
  const texts: string[] = [];
  let built = false;
  const trial = await new Trial(setting, { strategy: NATURAL, run: 0 }).run(async (t) => {
    const model = await build(subject, 'model', t);
    built = true;
    for (const entry of entries) {
      const { text } = await perform(model, entry.call);
      texts.push(text);
      if (!fits(entry, text)) break;
    }
    await dispose(model);
  });
  rethrowMisuse(trial);
  if (!built) throw trial.failure?.error;
  return texts;
}

async function runTogether(
  subject: Subject,
  program: Program,
  trial: Trial,
  history: Entry[],
  t: ScenarioContext,
): Promise<void> {
  const system = await build(subject, 'system', t);
  let events = 0;
  async function runTask(task: string, calls: readonly Call[]): Promise<void> {
    for (const call of calls) {
      const spelt = trial.timeline && spellCall(call);
      await trial.scheduler.yield(`calls ${spelt}`);
      const began = events++;
      const answer = await perform(system, call);
      const { text } = answer;
      subject.evidence.add(call.method, answer);
      trial.timeline?.note(`${spelt} ${text}`, false);
      history.push({ call, task, began, ended: events++, text, doubtful: comesOf(answer, trial.injected) });
    }
  }
  await Promise.all(
    program.map((calls, at) => t.spawn(`task ${at + 1}`, () => runTask(`task ${at + 1}`, calls))),
  );
  await dispose(system);
}

function notLinearizable(history: readonly Entry[]): Error {
  const tasks = [...new Set(history.map(({ task }) => task))].sort((a, b) =>
    a.localeCompare(b, 'en', { numeric: true }),
  );
  const lines = tasks.map((name) => {
    const calls = history
      .filter(({ task }) => task === name)
      .map(({ call, text }) => `${spellCall(call)} ${text}`);
    return `  ${name}: ${calls.join('; ')}`;
  });
  return codedError(
    'ERR_NOT_LINEARIZABLE',
    ['no order of one call at a time gives these results', ...lines].join('\n'),
  );
}

/** Runs `program` under a schedule, and fails the run if its results could not have come one call at a time. */
export function attemptOf(subject: Subject, setting: Setting, program: Program): Attempt {
  const restoreArguments = remember(program.flat().flatMap(({ args }) => args));
  const judge = new Judge((entries) => replayOnModel(subject, setting, entries).finally(restoreArguments));
  return async (plan: Plan) => {
    const history: Entry[] = [];
    const trial: Trial = new Trial(setting, plan);
    rethrowMisuse(
      await trial.run((t) => runTogether(subject, program, trial, history, t)).finally(restoreArguments),
    );
    if (trial.failure === undefined && !(await judge.isLinearizable(history)))
      trial.failure = { error: notLinearizable(history) };
    return trial;
  };
}
