// Runs one generated program against the system under one schedule, and checks its results against the model.
import { wrongType } from '../../core/arguments.js';
import { dispose } from '../../core/run/dispose.js';
import { codedError } from '../../core/errors.js';
import { isInstance } from '../../core/inspect.js';
import type { ScenarioContext } from '../explorer.js';
import { NATURAL } from '../run/step.js';
import { type ScenarioRunner, type Plan, type ExplorationSettings, ScenarioRun } from '../run/run.js';
import { remember } from './arguments.js';
import type { ResultTracker } from './result-tracker.js';
import { type CallRecord, fits, HistoryChecker } from './history.js';
import { type GeneratedCall, isCausedBy, perform, formatCall } from './outcome.js';

/** The calls of each task. */
export type Program = readonly (readonly GeneratedCall[])[];

type Factory = (t: ScenarioContext) => unknown;

export interface Subject {
  readonly system: Factory;
  readonly model: Factory | undefined;
  readonly methods: readonly string[];
  readonly results: ResultTracker;
}

/** Wraps an error in the user's spec. No schedule caused such an error, so it is rethrown and not reported as a failure. */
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

function rethrowMisuse({ failure }: ScenarioRun): void {
  if (failure !== undefined && isInstance(failure.error, Misuse)) throw failure.error.error;
}

async function replayOnModel(
  subject: Subject,
  settings: ExplorationSettings,
  entries: readonly CallRecord[],
): Promise<string[]> {
  const texts: string[] = [];
  let built = false;
  const run = await new ScenarioRun(settings, { strategy: NATURAL, run: 0 }).execute(async (t) => {
    const model = await build(subject, 'model', t);
    built = true;
    for (const entry of entries) {
      const { text } = await perform(model, entry.call);
      texts.push(text);
      if (!fits(entry, text)) break;
    }
    await dispose(model);
  });
  rethrowMisuse(run);
  if (!built) throw run.failure?.error;
  return texts;
}

async function runTogether(
  subject: Subject,
  program: Program,
  run: ScenarioRun,
  history: CallRecord[],
  t: ScenarioContext,
): Promise<void> {
  const system = await build(subject, 'system', t);
  let events = 0;
  async function runTask(task: string, calls: readonly GeneratedCall[]): Promise<void> {
    for (const call of calls) {
      const callText = run.timeline && formatCall(call);
      await run.scheduler.yield(`calls ${callText}`);
      const began = events++;
      const answer = await perform(system, call);
      const { text } = answer;
      subject.results.add(call.method, answer);
      run.timeline?.note(`${callText} ${text}`, false);
      history.push({
        call,
        task,
        began,
        ended: events++,
        text,
        isIndeterminate: isCausedBy(answer, run.registrations.injectedFailures),
      });
    }
  }
  await Promise.all(
    program.map((calls, at) => t.spawn(`task ${at + 1}`, () => runTask(`task ${at + 1}`, calls))),
  );
  await dispose(system);
}

function notLinearizable(history: readonly CallRecord[]): Error {
  const tasks = [...new Set(history.map(({ task }) => task))].sort((a, b) =>
    a.localeCompare(b, 'en', { numeric: true }),
  );
  const lines = tasks.map((name) => {
    const calls = history
      .filter(({ task }) => task === name)
      .map(({ call, text }) => `${formatCall(call)} ${text}`);
    return `  ${name}: ${calls.join('; ')}`;
  });
  return codedError(
    'ERR_NOT_LINEARIZABLE',
    ['no order of one call at a time gives these results', ...lines].join('\n'),
  );
}

/** Runs `program` under a schedule, and fails the run if its results could not have come one call at a time. */
export function runnerOf(subject: Subject, settings: ExplorationSettings, program: Program): ScenarioRunner {
  const restoreArguments = remember(program.flat().flatMap(({ args }) => args));
  const checker = new HistoryChecker((entries) =>
    replayOnModel(subject, settings, entries).finally(restoreArguments),
  );
  return async (plan: Plan) => {
    const history: CallRecord[] = [];
    const run: ScenarioRun = new ScenarioRun(settings, plan);
    rethrowMisuse(
      await run.execute((t) => runTogether(subject, program, run, history, t)).finally(restoreArguments),
    );
    if (run.failure === undefined && run.skipped === undefined && !(await checker.isLinearizable(history)))
      run.failure = { error: notLinearizable(history), kind: 'threw' };
    return run;
  };
}
