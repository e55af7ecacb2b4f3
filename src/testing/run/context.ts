// Builds `t`, the argument of a scenario, for one run.
import { checkFlag, checkFunction, checkNumber, checkOptions, wrongType } from '../../core/arguments.js';
import { codedError } from '../../core/errors.js';
import { abortError, ignore } from '../../core/failure.js';
import { hooks } from '../../core/hooks.js';
import { warnOfMistakes } from '../../core/mistakes.js';
import { isPromise } from '../../core/thenable.js';
import type { FakeOptions, ScenarioContext } from '../explorer.js';
import { preview } from '../report/preview.js';
import type { Timeline } from '../report/timeline.js';
import { fakeOf } from './fake.js';
import { never } from './processes.js';
import type { Scheduler } from './scheduler.js';

type ProcessHandle = ReturnType<ScenarioContext['process']>;

/** What a scenario has told its run through `t`. */
export class Registrations {
  readonly invariants: (() => void)[] = [];
  readonly cleanups: (() => unknown)[] = [];
  /** Each label given to `t.sometimes`, and whether its condition has been true in this run. */
  readonly labels = new Map<string, boolean>();
  /** The failures that fakes have thrown. */
  readonly injectedFailures = new Set<unknown>();
}

function checkText(name: string, value: unknown): void {
  if (typeof value !== 'string') throw wrongType(name, 'a string', value);
}

export function contextOf(
  scheduler: Scheduler,
  timeline: Timeline | undefined,
  { invariants, cleanups, labels, injectedFailures }: Registrations,
): ScenarioContext {
  /** An object that outlived its run would wait for a scheduler that has stopped, so we refuse such a call. */
  function checkRunning(operation: string): void {
    if (hooks.scheduler === scheduler) return;
    throw codedError(
      'ERR_EXPLORE',
      `${operation} was called after its run had ended. Build every object inside the scenario`,
    );
  }

  return {
    yield() {
      checkRunning('t.yield');
      return scheduler.yield('t.yield() resumes');
    },

    choose<T>(...options: [T, ...T[]]): T {
      if (options.length === 0) throw new TypeError('t.choose must be given at least one option, got none');
      checkRunning('t.choose');
      const index = scheduler.choose('choose', options.length);
      timeline?.note(`t.choose gives ${preview(options[index])}`, index > 0, 'choice');
      return options[index] as T;
    },

    chance(probability) {
      checkNumber('probability', probability, 'a number from 0 to 1', (value) => value >= 0 && value <= 1);
      checkRunning('t.chance');
      if (probability === 0 || probability === 1) return probability === 1;
      const isTrue = scheduler.decisions.choose('chance', 2, 2, probability) > 0;
      if (isTrue) timeline?.note(`t.chance(${probability}) gives true`, true, 'choice');
      return isTrue;
    },

    signal() {
      checkRunning('t.signal');
      const controller = new AbortController();
      const abort = (): void => controller.abort(abortError('the signal of t.signal() was aborted'));
      scheduler.addFault('abort', abort, 't.signal() aborts');
      return controller.signal;
    },

    spawn<T>(name: string, task: () => T | PromiseLike<T>): Promise<T> {
      // This is not an async function, so that the task's own promise is passed on. Naming a task then costs it no
      // microtask, and cannot change the schedule.
      try {
        checkText('name', name);
        checkFunction('task', task);
        return timeline === undefined
          ? Promise.resolve(task())
          : timeline.tasks.spawn(name, task, scheduler.processes.current);
      } catch (error) {
        return Promise.reject(error);
      }
    },

    process(name, task, options) {
      checkText('name', name);
      checkFunction('task', task);
      checkOptions(options);
      warnOfMistakes('ScenarioContext.process', options, 'mayCrash');
      const mayCrash = checkFlag('mayCrash', options?.mayCrash, false);
      checkRunning('t.process');
      return startProcess(scheduler, timeline, name, task, mayCrash);
    },

    fake: (target: object, options?: FakeOptions) =>
      fakeOf({ scheduler, timeline, injectedFailures, checkRunning }, target, options) as never,

    always(check) {
      checkFunction('check', check);
      checkRunning('t.always');
      invariants.push(() => {
        // An async check would finish at some later step, and the calls that it made would change the schedule.
        const result: unknown = check();
        if (isPromise(result)) throw wrongType('the result of check', 'synchronous', result);
        // `t.sometimes` takes a condition, so it is easy to write one here too. That must not pass silently.
        if (result === false) throw new Error('a check given to t.always returned false');
      });
    },

    sometimes(label, condition) {
      checkText('label', label);
      // A function or a promise is always truthy, so the label would count as reached with nothing checked.
      if (typeof condition === 'function' || isPromise(condition))
        throw wrongType('condition', 'true or false', condition);
      checkRunning('t.sometimes');
      if (condition || !labels.has(label)) labels.set(label, Boolean(condition));
    },

    log(text) {
      checkText('text', text);
      // A cleanup may log after the run has ended, when there is no timeline to add to.
      if (hooks.scheduler === scheduler) timeline?.note(text, false, 'log');
    },

    defer(cleanup) {
      checkFunction('cleanup', cleanup);
      checkRunning('t.defer');
      cleanups.push(cleanup);
    },
  };
}

function startProcess(
  scheduler: Scheduler,
  timeline: Timeline | undefined,
  name: string,
  task: () => unknown,
  mayCrash: boolean,
): ProcessHandle {
  const { processes } = scheduler;
  if (processes.current?.hasCrashed) return { ended: never(), crash: ignore };
  let resolve: (outcome: 'returned' | 'crashed') => void = ignore;
  let reject: (error: unknown) => void = ignore;
  const ended = new Promise<'returned' | 'crashed'>((...settlers) => {
    [resolve, reject] = settlers;
  });
  let isCrashInjected = false;
  const process = processes.create(() => {
    timeline?.crashed(name, isCrashInjected);
    resolve('crashed');
  });

  function crash(): void {
    if (hooks.scheduler === scheduler) scheduler.crash(process);
  }

  function injectCrash(): void {
    isCrashInjected = true;
    crash();
  }

  async function runTask(): Promise<void> {
    const cancelCrash = mayCrash ? scheduler.addFault('crash', injectCrash, undefined) : ignore;
    try {
      await task();
      resolve('returned');
    } catch (error) {
      reject(error);
    }
    cancelCrash();
  }

  void processes.runIn(process, () => (timeline ? timeline.tasks.spawn(name, runTask, process) : runTask()));
  return {
    crash,
    // One process may be waiting for another to end. If the waiting process crashes first, it must not resume.
    get ended() {
      const reader = processes.current;
      if (reader === undefined) return ended;
      return ended.finally(() => (reader.hasCrashed ? never() : undefined));
    },
  };
}
