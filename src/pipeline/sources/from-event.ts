// `fromEvent`: a pushed source (see push.ts) whose producer is an event listener.
import { wrongType } from '../../core/arguments.js';
import { MillraceError } from '../../core/errors.js';
import { warnOfMistakes } from '../../core/mistakes.js';
import { type PushOptions, pushSource, type Subscribe } from './push.js';

/** Options for {@link fromEvent}. */
export interface EventOptions<T> extends PushOptions<T> {
  /**
   * The event or events that end the source, such as `['end', 'close']`. The items already in the buffer are
   * still delivered.
   */
  until?: string | symbol | readonly (string | symbol)[] | undefined;
}

/**
 * The parts of a Node `EventEmitter` that {@link fromEvent} uses. The parameters are typed `never` so that an
 * emitter with typed events fits too.
 */
interface Emitter {
  /** Adds a listener. */
  on(name: never, listener: never): unknown;
  /** Removes a listener. */
  off(name: never, listener: never): unknown;
}

/** The parts of an `EventTarget` that {@link fromEvent} uses. */
interface EventSourceLike {
  /** Adds a listener. */
  addEventListener(name: never, listener: never): unknown;
  /** Removes a listener. */
  removeEventListener(name: never, listener: never): unknown;
}

/**
 * Turns the events called `name`, from an `EventEmitter` or an `EventTarget`, into a source.
 *
 * It starts listening when a loop asks for the first item, or when a pipeline's end is attached, so it misses
 * earlier events. Events that have not been read yet wait in a buffer: see {@link PushOptions}. The result
 * can be read only once.
 *
 * For an `EventEmitter`, each item is the event's first argument. An `'error'` event fails the source after
 * the items that are already in the buffer.
 *
 * Cancel safety: stopping early removes the listeners at once, and the buffered items go to `onDrop`.
 *
 * @example
 * ```ts
 * import { EventEmitter } from 'node:events';
 * import { fromEvent, pipeline } from 'millrace';
 *
 * const chat = new EventEmitter();
 * const messages = pipeline(fromEvent<string>(chat, 'message', { until: 'close' })).toArray();
 * chat.emit('message', 'hello');
 * chat.emit('close');
 * console.log(await messages); // → [ 'hello' ]
 * ```
 */
export function fromEvent<T = unknown>(
  source: Emitter | EventSourceLike,
  name: string | symbol,
  options?: EventOptions<T>,
): AsyncIterableIterator<T> {
  warnOfMistakes('fromEvent', options, 'until capacity overflow onDrop onError signal name');
  const candidate = source as Partial<Emitter & EventSourceLike> | undefined;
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
    const pushLast = (item: T): void => {
      push(item);
      stop();
    };
    listeners.set(name, until.includes(name) ? pushLast : push);
    const forEachListener = (method: keyof (Emitter & EventSourceLike)): void => {
      for (const [event, listener] of listeners)
        (source as Emitter & EventSourceLike)[method](event as never, listener as never);
    };
    forEachListener(isEmitter ? 'on' : 'addEventListener');
    return () => forEachListener(isEmitter ? 'off' : 'removeEventListener');
  };
  return pushSource(`fromEvent(${String(name)})`, subscribe, options);
}

function checkName(what: string, name: unknown): void {
  if (typeof name !== 'string' && typeof name !== 'symbol') throw wrongType(what, "an event's name", name);
}
