import { checkOptions, show, wrongType } from '../../core/arguments.js';
import type { Faked, FakeOptions } from '../explorer.js';
import type { Timeline } from '../report/timeline.js';
import type { Scheduler } from './scheduler.js';

const BEFORE = 1;
const AFTER = 2;

/** The run that a fake belongs to. */
interface Run {
  /** Throws once the run is over. */
  readonly running: (operation: string) => Scheduler;
  readonly timeline: Timeline | undefined;
  readonly injected: Set<unknown>;
}

export function fakeOf<T extends object>(
  { running, timeline, injected }: Run,
  target: T,
  options: FakeOptions | undefined,
): Faked<T> {
  if (Object(target) !== target) throw wrongType('target', 'an object', target);
  checkOptions(options);

  async function roundTrip<R>(name: string, args: unknown[], effect: () => R | Promise<R>): Promise<R> {
    const failure = options?.failure;
    const call = timeline && `fake.${name}(${args.map(show).join(', ')})`;
    const scheduler = running(`a fake's ${name}`);
    await scheduler.yield(`${call} arrives`);
    const fails = failure === undefined ? 0 : scheduler.choose('fail', 3);
    let ending = 'throws';
    try {
      const result = fails === BEFORE ? undefined : await effect();
      if (fails === 0) {
        ending = 'returns';
        return result as R;
      }
      timeline?.note(`${call} fails ${fails === AFTER ? 'after' : 'before'} it takes effect`, true);
      injected.add(failure);
      throw failure;
    } finally {
      await scheduler.yield(`${call} ${ending}`);
    }
  }

  /** Each item is a round trip of its own, as a cursor's is. */
  async function* stream(name: string, args: unknown[], items: AsyncGenerator): AsyncGenerator {
    try {
      for (let sent: unknown; ;) {
        const item = await roundTrip(name, args, () => items.next(sent));
        if (item.done) return item.value;
        sent = yield item.value;
      }
    } finally {
      await items.return(undefined);
    }
  }

  // Over a blank object, since a proxy may not replace the methods of a frozen one.
  const faked: Faked<T> = new Proxy({} as Faked<T>, {
    get(_, key): unknown {
      const value: unknown = Reflect.get(target, key);
      if (typeof value !== 'function' || key === 'constructor') return value;
      if (typeof key === 'symbol' || value === Reflect.get(Object.prototype, key)) return value.bind(target);
      if (Reflect.get(value, Symbol.toStringTag) === 'AsyncGeneratorFunction')
        return (...args: unknown[]) => stream(key, args, value.apply(target, args));
      return (...args: unknown[]) => roundTrip(key, args, () => value.apply(target, args));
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
