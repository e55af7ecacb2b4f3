// The options that take some of an object's methods out of the ordinary turn.
import { show, wrongType } from '../core/arguments.js';
import type { Owner } from '../core/seam.js';
import type { MethodName } from './ref.js';
import { kindOfMember, Misuse } from './target.js';

/** Options of an actor that wraps an object. A name that is not one of its methods is a `TypeError`. */
export interface MethodOptions<T> {
  /**
   * Methods that skip the mailbox, and so run beside a turn: for reads. `stop` still waits for them,
   * and for a generator it ends the iteration, whose next step rejects with `StoppedError`.
   */
  concurrent?: readonly MethodName<T>[] | undefined;
  /** Generator methods whose every step is a turn. Read them with `for await`. */
  stepwise?: readonly MethodName<T>[] | undefined;
}

export type Mode = 'concurrent' | 'stepwise';
export type Modes = ReadonlyMap<string, Mode>;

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

export function checkModes(modes: Modes | undefined, target: object, actor: Owner): void {
  for (const [name, mode] of modes ?? []) {
    if (kindOfMember(target, name) === 'method' && !(name in Object.prototype)) continue;
    throw new Misuse(`${mode} must name methods of ${actor.label}, got ${show(name)}`);
  }
}

const warnedOf = /* @__PURE__ */ new WeakSet<object>();
/** An object literal's method is a new function for each object, so those are told apart by their text. */
const warnedOfText = /* @__PURE__ */ new Set<string>();

export function isGeneratorFunction(method: object): boolean {
  const kind = (method as { [Symbol.toStringTag]?: string })[Symbol.toStringTag];
  return kind === 'AsyncGeneratorFunction' || kind === 'GeneratorFunction';
}

export function warnOfGenerator(target: object, name: string, method: object, label: string): void {
  const text = Object.hasOwn(target, name) ? Function.prototype.toString.call(method) : undefined;
  if (text === undefined ? warnedOf.has(method) : warnedOfText.has(text)) return;
  if (text === undefined) warnedOf.add(method);
  else warnedOfText.add(text);
  const message =
    `the generator method "${name}" of ${label} runs outside the actor's turn: list it under the option stepwise ` +
    'to make each step a turn, or under concurrent if it only reads';
  const { process, console } = globalThis as Partial<typeof globalThis>;
  if (typeof process?.emitWarning === 'function')
    process.emitWarning(message, { type: 'MillraceWarning', code: 'MILLRACE_GENERATOR' });
  else console?.warn(`millrace: ${message}`);
}
