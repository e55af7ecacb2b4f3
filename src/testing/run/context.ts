import { checkFunction, checkOptions, show, wrongType } from '../../core/arguments.js';
import { codedError } from '../../core/errors.js';
import { abortError } from '../../core/failure.js';
import { seam } from '../../core/seam.js';
import type { Faked, FakeOptions, ScenarioContext } from '../explorer.js';
import type { Timeline } from '../report/timeline.js';
import type { Scheduler } from './scheduler.js';

const BEFORE = 1;
const AFTER = 2;

/** The context of one run. `injected` gets each failure that a fake throws. */
export function contextOf(
  scheduler: Scheduler,
  timeline: Timeline | undefined,
  injected: Set<unknown>,
): ScenarioContext {
  /** An object that outlives its run would wait for a scheduler that has stopped. */
  function running(verb: string): Scheduler {
    if (seam.scheduler === scheduler) return scheduler;
    throw codedError(
      'ERR_EXPLORE',
      `${verb} was called after its run had ended. Build every object inside the scenario`,
    );
  }

  async function callFake(
    name: string,
    args: unknown[],
    effect: () => unknown,
    failure: unknown,
  ): Promise<unknown> {
    const call = timeline && `fake.${name}(${args.map(show).join(', ')})`;
    await running(`a fake's ${name}`).yield(`${call} arrives`);
    const fails = failure === undefined ? 0 : scheduler.choose('fail', 3);
    try {
      const result = fails === BEFORE ? undefined : await effect();
      if (fails === 0) return result;
      timeline?.note(`${call} fails ${fails === AFTER ? 'after' : 'before'} it takes effect`, true);
      injected.add(failure);
      throw failure;
    } finally {
      await scheduler.yield(`${call} returns`);
    }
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

    fake<T extends object>(target: T, options?: FakeOptions): Faked<T> {
      if (Object(target) !== target) throw wrongType('target', 'an object', target);
      checkOptions(options);
      // Over a blank object, since a proxy may not replace the methods of a frozen one.
      const faked: Faked<T> = new Proxy({} as Faked<T>, {
        get(_, key): unknown {
          const value: unknown = Reflect.get(target, key);
          if (typeof value !== 'function' || key === 'constructor') return value;
          if (typeof key === 'symbol' || value === Reflect.get(Object.prototype, key))
            return value.bind(target);
          return (...args: unknown[]) =>
            callFake(key, args, () => value.apply(target, args), options?.failure);
        },
        set: (_, key, value) => Reflect.set(target, key, value),
        has: (_, key) => key in target,
        deleteProperty: (_, key) => Reflect.deleteProperty(target, key),
        ownKeys: () => Reflect.ownKeys(target),
        getOwnPropertyDescriptor(_, key) {
          const own = Reflect.getOwnPropertyDescriptor(target, key);
          const get = (): unknown => Reflect.get(faked, key);
          return own && { get, enumerable: own.enumerable === true, configurable: true };
        },
      });
      return faked;
    },
  };
}
