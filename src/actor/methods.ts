// Calls a method of an actor's object, and reads the options that mark some methods as `concurrent` or `stepwise`.
import { show, wrongType } from '../core/arguments.js';
import { isInstance } from '../core/inspect.js';
import { warn } from '../core/platform/host-globals.js';
import type { Resource } from '../core/wait/resource.js';
import type { MethodName } from './ref.js';
import {
  isLifecycleHook,
  kindOfMember,
  type MethodCall,
  MisuseError,
  type Mode,
  type Modes,
} from './target.js';

/**
 * Options that name the methods that should not run as ordinary queued calls.
 *
 * A name that is not a method of the object, or that appears in both lists, causes a `TypeError`.
 *
 * List every generator method under one of these options. An unlisted generator's steps run outside the
 * mailbox, where they can overlap with other calls, and millrace prints a warning once.
 *
 * A listed generator returns a stream, which you read with `for await (const item of await ref.method())`.
 * These rules apply to both kinds of stream:
 *
 * - **A stop does not wait for a stream to be read, even in a drain.** A stop or restart closes the
 *   generator, and the reader's next step rejects with {@link StoppedError}. That holds even if the generator
 *   returns normally on seeing its signal, so a stream that was cut short never looks complete.
 * - A drain refuses a `stepwise` stream's next step at once. A `concurrent` stream goes on only until the
 *   queued calls have finished.
 * - The `signal` given to {@link ActorControl.with} covers the whole stream. An abort closes the generator,
 *   whether or not it is being read.
 * - The timeouts apply to each step. For a deadline on the whole stream, pass `AbortSignal.timeout(ms)` as
 *   the signal.
 * - A `context.call.signal` that the generator read in an earlier step still aborts when the reader gives up
 *   or the actor is aborted.
 * - An error that the reader throws into the generator, as a destroyed `Readable.from` does, is not a crash.
 */
export interface MethodOptions<T> {
  /**
   * The methods that skip the mailbox and run even while another call is in progress.
   *
   * Such a method may see another call's half-finished changes, so use it only for reading. It waits only for
   * the object to be built or for a pause to end. During that wait, up to `capacity` calls through `tell` are
   * accepted, and further callers wait. Nothing limits how many concurrent calls run at once. A stop waits
   * for them, and a restart aborts their signals. To get the call's own signal, read `context.call` before
   * the first `await`.
   *
   * A concurrent generator suits a stream of events, because it can wait for the next event without blocking
   * the mailbox. A pause does not hold its steps. Closing the stream aborts `context.call.signal` and waits
   * for the current step, so pass that signal to whatever the generator awaits.
   *
   * @defaultValue `[]`
   *
   * @example
   * ```ts
   * import { actor, Deferred } from 'millrace';
   *
   * const started = new Deferred();
   * const finish = new Deferred();
   *
   * class Importer {
   *   #status = 'idle';
   *   async run() {
   *     this.#status = 'importing';
   *     started.resolve();
   *     await finish.promise;
   *     this.#status = 'done';
   *   }
   *   status() {
   *     return this.#status;
   *   }
   * }
   *
   * await using importer = actor(new Importer(), { concurrent: ['status'] });
   * const running = importer.run();
   * await started.promise;
   * console.log(await importer.status()); // → importing
   * finish.resolve();
   * await running;
   * ```
   */
  concurrent?: readonly MethodName<T>[] | undefined;
  /**
   * The generator methods whose steps each queue in the mailbox like a separate call.
   *
   * A step runs from one `yield` to the next, and no other queued call runs during it. Closing the generator
   * is also a step.
   *
   * **Other calls run between the steps.** If they change a collection that the generator is walking, the
   * stream can skip or repeat items. Copy the collection before the first `yield`.
   *
   * @defaultValue `[]`
   *
   * @example
   * ```ts
   * import { actor } from 'millrace';
   *
   * class Library {
   *   #titles = ['Emma', 'Ulysses'];
   *   async *list() {
   *     yield* [...this.#titles];
   *   }
   * }
   *
   * await using library = actor(new Library(), { stepwise: ['list'] });
   * for await (const title of await library.list()) console.log(title);
   * // → Emma
   * // → Ulysses
   * ```
   */
  stepwise?: readonly MethodName<T>[] | undefined;
}

export function readModes(options: { [M in Mode]?: unknown } | undefined): Modes | undefined {
  if (options?.concurrent === undefined && options?.stepwise === undefined) return undefined;
  const modes = new Map<string, Mode>();
  for (const mode of ['concurrent', 'stepwise'] as const) {
    const { [mode]: names = [] } = options;
    if (!Array.isArray(names)) throw wrongType(mode, 'an array of the names of methods', names);
    for (const [index, name] of (names as unknown[]).entries()) {
      if (typeof name !== 'string') throw wrongType(`${mode}[${index}]`, 'the name of a method', name);
      if ((modes.get(name) ?? mode) !== mode)
        throw new TypeError(`${show(name)} cannot be both concurrent and stepwise`);
      modes.set(name, mode);
    }
  }
  return modes;
}

export function checkModes(modes: Modes | undefined, target: object, actor: Resource): void {
  for (const [name, mode] of modes ?? []) {
    if (kindOfMember(target, name) === 'method' && !(name in Object.prototype)) continue;
    throw new MisuseError(`${mode} must name methods of ${actor.label}, got ${show(name)}`);
  }
}

export function callMethod(
  actor: Resource,
  target: object,
  call: MethodCall,
  mode: Mode | undefined,
): unknown {
  const method = (target as Record<string, unknown>)[call.method];
  if (typeof method !== 'function') {
    if (isLifecycleHook(call.method)) return undefined;
    throw new MisuseError(`${actor.label} has no method "${call.method}"`);
  }
  const result: unknown = method.apply(target, call.args);
  const mayBeGenerator = typeof result === 'object' && !isInstance(result, Promise);
  if (mayBeGenerator && mode === undefined && isGeneratorFunction(method))
    warnOfGenerator(target, call.method, method, actor.label);
  return result;
}

/** The generator methods that have already caused a warning. We warn only once for each method. */
const warnedOf = /* @__PURE__ */ new WeakSet<object>();
/** An object literal's method is a new function for each object, so such methods are remembered by their text. */
const warnedOfText = /* @__PURE__ */ new Set<string>();

function isGeneratorFunction(method: object): boolean {
  const kind = (method as { [Symbol.toStringTag]?: string })[Symbol.toStringTag];
  return kind === 'AsyncGeneratorFunction' || kind === 'GeneratorFunction';
}

function warnOfGenerator(target: object, name: string, method: object, label: string): void {
  const text = Object.hasOwn(target, name) ? Function.prototype.toString.call(method) : undefined;
  if (text === undefined ? warnedOf.has(method) : warnedOfText.has(text)) return;
  if (text === undefined) warnedOf.add(method);
  else warnedOfText.add(text);
  const message =
    `the generator method "${name}" of ${label} runs outside the actor's turn: list it under the option stepwise ` +
    'to make each step a turn, or under concurrent if it only reads';
  warn(message, { code: 'MILLRACE_GENERATOR' });
}
