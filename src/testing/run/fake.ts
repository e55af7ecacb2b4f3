// `t.fake`, which makes an in-memory object or function behave like a remote service.
//
// A call is a round trip of two steps: the request arrives and the method runs, and then the reply returns. The method
// runs in the process that made the fake, so a crash of the caller cannot stop the method halfway.
import { nameIn, wrongType } from '../../core/arguments.js';
import { warnOfMistakes } from '../../core/mistakes.js';
import type { FakeOptions } from '../explorer.js';
import { preview } from '../report/preview.js';
import type { Timeline } from '../report/timeline.js';
import { never } from './processes.js';
import type { Scheduler } from './scheduler.js';

/** The answers to the choice of whether a call fails. */
const SUCCEEDS = 0;
const FAILS_BEFORE = 1;
const FAILS_AFTER = 2;

type Method = (...args: unknown[]) => unknown;

/** What a fake needs from the run that it belongs to. */
interface RunAccess {
  readonly scheduler: Scheduler;
  readonly timeline: Timeline | undefined;
  readonly injectedFailures: Set<unknown>;
  readonly checkRunning: (operation: string) => void;
}

export function fakeOf(
  { scheduler, timeline, injectedFailures, checkRunning }: RunAccess,
  target: object,
  options: FakeOptions | undefined,
): object {
  if (Object(target) !== target) throw wrongType('target', 'an object or a function', target);
  warnOfMistakes('ScenarioContext.fake', options, 'failure name');
  const name = nameIn(options) ?? 'fake';
  const { processes } = scheduler;
  const server = processes.current;

  async function roundTrip<R>(label: string, args: unknown[], effect: () => R | Promise<R>): Promise<R> {
    checkRunning(label);
    const failure = options?.failure;
    const call = timeline && `${label}(${args.map((arg) => preview(arg)).join(', ')})`;
    await scheduler.sendRequest(`${call} arrives`);
    if (server?.hasCrashed || (processes.current?.hasCrashed && scheduler.choose('lose', 2) > 0)) {
      timeline?.note(`${call} is lost in the crash`, server?.hasCrashed !== true);
      return never();
    }
    const outcome = failure === undefined ? SUCCEEDS : scheduler.choose('fail', 3);
    let ending = 'throws';
    try {
      const result = outcome === FAILS_BEFORE ? undefined : await processes.runIn(server, effect);
      if (outcome === SUCCEEDS) {
        ending = timeline && result !== undefined ? `returns ${preview(result)}` : 'returns';
        return result as R;
      }
      const when = outcome === FAILS_AFTER ? 'after' : 'before';
      timeline?.note(`${call} fails ${when} it takes effect`, true, 'choice');
      injectedFailures.add(failure);
      throw failure;
    } finally {
      await scheduler.yield(`${call} ${ending}`);
    }
  }

  /** Each item of an async generator takes a round trip of its own, as it does with a database cursor. */
  async function* stream(label: string, args: unknown[], items: AsyncGenerator): AsyncGenerator {
    try {
      let sent: unknown;
      for (;;) {
        const item = await roundTrip(label, args, () => items.next(sent));
        if (item.done) return item.value;
        sent = yield item.value;
      }
    } finally {
      await items.return(undefined);
    }
  }

  function remote(label: string, method: Method, self: unknown): Method {
    if (Reflect.get(method, Symbol.toStringTag) === 'AsyncGeneratorFunction')
      return (...args) => stream(label, args, method.apply(self, args) as AsyncGenerator);
    return (...args) => roundTrip(label, args, () => method.apply(self, args));
  }

  // A proxy may not replace the methods of a frozen target. So the proxy wraps a new object or function, and its traps
  // look at the real target.
  const base = typeof target === 'function' ? remote(name, target as Method, undefined) : {};
  const faked: object = new Proxy(base, {
    get(_, key): unknown {
      const value: unknown = Reflect.get(target, key);
      if (typeof value !== 'function' || key === 'constructor') return value;
      if (typeof key === 'symbol' || value === Reflect.get(Object.prototype, key)) return value.bind(target);
      // `call`, `apply` and `bind` are ways to call the fake, and are not methods of the service.
      if (typeof target === 'function' && key in Function.prototype) return value;
      return remote(`${name}.${key}`, value as Method, target);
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
}
