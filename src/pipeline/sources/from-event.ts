import { wrongType } from '../../core/arguments.js';
import { MillraceError } from '../../core/errors.js';
import { type PushOptions, pushSource, type Subscribe } from './push.js';

/** Options of `fromEvent`. */
export interface EventOptions<T> extends PushOptions<T> {
  /** The events that end the source, after the buffered items, such as `['end', 'close']`. */
  until?: string | symbol | readonly (string | symbol)[] | undefined;
}

/** A Node `EventEmitter`, by the parts that `fromEvent` uses. The `never`s let typed emitters in. */
interface Emitter {
  on(name: never, listener: never): unknown;
  off(name: never, listener: never): unknown;
}

/** An `EventTarget`, likewise. */
interface Target {
  addEventListener(name: never, listener: never): unknown;
  removeEventListener(name: never, listener: never): unknown;
}

/**
 * Gives the events called `name`, from the first pull on, or from when a pipeline's end is attached.
 * Of an emitter's event it gives the first argument, and an `'error'` event fails it after the buffered items.
 *
 * Cancel safety: `break` removes the listeners at once, and the buffered items go to `onDrop`.
 */
export function fromEvent<T = unknown>(
  source: Emitter | Target,
  name: string | symbol,
  options?: EventOptions<T>,
): AsyncIterableIterator<T> {
  const candidate = source as Partial<Emitter & Target> | undefined;
  const isEmitter = typeof candidate?.on === 'function' && typeof candidate.off === 'function';
  if (!isEmitter && typeof candidate?.addEventListener !== 'function') {
    throw wrongType('source', 'an EventEmitter or an EventTarget', source);
  }
  checkName('name', name);
  const until = options?.until === undefined ? [] : [options.until].flat();
  for (const event of until) checkName('until', event);

  const subscribe: Subscribe<T> = (push, stop) => {
    const fail = (error: unknown = new MillraceError('an "error" event with no value')): void => stop(error);
    const listeners = new Map<unknown, unknown>(isEmitter ? [['error', fail]] : []);
    for (const event of until) listeners.set(event, () => stop());
    listeners.set(name, until.includes(name) ? (item: T) => (push(item), stop()) : push);
    const change = (method: keyof (Emitter & Target)): void => {
      for (const [event, listener] of listeners)
        (source as Emitter & Target)[method](event as never, listener as never);
    };
    change(isEmitter ? 'on' : 'addEventListener');
    return () => change(isEmitter ? 'off' : 'removeEventListener');
  };
  return pushSource(`fromEvent(${String(name)})`, subscribe, options);
}

function checkName(what: string, name: unknown): void {
  if (typeof name !== 'string' && typeof name !== 'symbol') throw wrongType(what, "an event's name", name);
}
