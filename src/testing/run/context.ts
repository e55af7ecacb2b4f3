import { checkFunction, show, wrongType } from '../../core/arguments.js';
import { codedError } from '../../core/errors.js';
import { abortError } from '../../core/failure.js';
import { hooks } from '../../core/hooks.js';
import type { ScenarioContext } from '../explorer.js';
import type { Timeline } from '../report/timeline.js';
import { fakeOf } from './fake.js';
import type { Scheduler } from './scheduler.js';

/** The context of one run. `injected` gets each failure that a fake throws. */
export function contextOf(
  scheduler: Scheduler,
  timeline: Timeline | undefined,
  injected: Set<unknown>,
): ScenarioContext {
  /** An object that outlives its run would wait for a scheduler that has stopped. */
  function running(operation: string): Scheduler {
    if (hooks.scheduler === scheduler) return scheduler;
    throw codedError(
      'ERR_EXPLORE',
      `${operation} was called after its run had ended. Build every object inside the scenario`,
    );
  }

  return {
    yield: () => running('t.yield').yield('t.yield() resumes'),

    choose<T>(...options: [T, ...T[]]): T {
      if (options.length === 0) throw new TypeError('t.choose must be given at least one option, got none');
      const index = running('t.choose').choose('choose', options.length);
      timeline?.note(`t.choose gives ${show(options[index])}`, index > 0);
      return options[index] as T;
    },

    signal(): AbortSignal {
      const controller = new AbortController();
      const abort = (): void => controller.abort(abortError('the signal of t.signal() was aborted'));
      running('t.signal').mayAbort(abort, 't.signal() aborts');
      return controller.signal;
    },

    spawn<T>(name: string, task: () => T | PromiseLike<T>): Promise<T> {
      // Any promise of the task's own is passed on, so that a name costs it no microtask.
      try {
        if (typeof name !== 'string') throw wrongType('name', 'a string', name);
        checkFunction('task', task);
        return Promise.resolve(timeline === undefined ? task() : timeline.tasks.spawn(name, task));
      } catch (error) {
        return Promise.reject(error);
      }
    },

    fake: (target, options) => fakeOf({ running, timeline, injected }, target, options),
  };
}
