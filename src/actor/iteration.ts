// What a caller gets from a generator method that is listed as `stepwise` or `concurrent`. Invariants:
// - The generator runs only in a step, and none starts once its iteration is over.
// - From its first step until it has finished or been closed, it is open, and its object's end closes it.
// - Once it is cut short, every `next` rejects, whatever the generator makes of its abort.
import { captureContext } from '../core/platform/async-context.js';
import { Context } from '../core/run/context.js';
import { isCancellation, type Failure, ignore, reasonOf } from '../core/failure.js';
import { ENDED } from '../core/iteration.js';
import { Job } from '../core/run/job.js';
import { checkMayStart, type WaitOptions } from '../core/options.js';
import { isObject } from '../core/thenable.js';
import { watchCancellation, Waiter } from '../core/wait/waiter.js';
import { asCall } from './background.js';
import type { Life } from './life.js';
import type { Mode } from './methods.js';
import { Misuse } from './target.js';

type Verb = 'next' | 'return' | 'throw';
type Step = IteratorResult<unknown, unknown>;
type AnyGenerator = Record<Verb, (value: unknown) => Step | PromiseLike<Step>>;

/** By its methods, since one that was compiled for an older runtime has no tag. A ref has every name, but no symbol. */
export function isGenerator(value: unknown): value is AnyGenerator {
  if (!isObject(value) || !(Symbol.asyncIterator in value || Symbol.iterator in value)) return false;
  const { next, throw: raise } = value as Partial<AnyGenerator>;
  return typeof next === 'function' && typeof raise === 'function';
}

export abstract class Iteration {
  protected readonly life: Life;
  protected readonly generator: AnyGenerator;
  protected readonly options: WaitOptions | undefined;
  protected over = false;
  /** What `next` rejects with, once anything but its reader or its generator has ended it. */
  protected cut: Failure | undefined;
  #keepAlive: Disposable | undefined;
  #signalWatch: Waiter | undefined;

  constructor(life: Life, generator: AnyGenerator, options: WaitOptions | undefined) {
    this.life = life;
    this.generator = generator;
    this.options = options;
  }

  /** Takes a step that the caller has asked for. */
  protected abstract take(operation: Verb, value: unknown): Promise<Step>;
  /** For the object's end. It settles once the generator has run its `finally` blocks. */
  abstract close(reason: unknown): Promise<unknown>;
  /** Its reader has given up, and may never ask for another step. */
  protected abstract abandon(reason: unknown): void;

  /** The actor is being aborted. */
  interrupt(reason: unknown): void {
    this.cutShort(reason);
  }

  async step(operation: Verb, value: unknown): Promise<Step> {
    if (!this.mayStep()) return this.stepWhenOver(operation, value);
    const step = await this.take(operation, value);
    if (step.done && operation !== 'return' && this.cut !== undefined) throw this.cut.error;
    return step;
  }

  /** It does nothing to one that has ended in another way. */
  protected cutShort(reason: unknown): void {
    if (!this.over) this.cut = { error: reason };
    this.end();
  }

  /** No further step starts, though the generator may have yet to be closed. */
  protected end(): void {
    this.over = true;
    this.#signalWatch?.discard();
  }

  /** The first step opens it. */
  protected mayStep(): boolean {
    if (!this.over && this.#keepAlive === undefined) this.#open();
    return !this.over;
  }

  protected stepWhenOver(operation: Verb, value: unknown): Step {
    const { cut } = this;
    if (operation === 'throw') throw value;
    if (operation === 'next' && cut !== undefined) throw cut.error;
    return operation === 'return' ? { value, done: true } : ENDED;
  }

  /** With no result, the step ends as one does once the iteration is over. */
  protected async advance(operation: Verb, value: unknown): Promise<Step | undefined> {
    let result: Step | undefined;
    try {
      return (result = await this.generator[operation](value));
    } catch (error) {
      // The reader's own error is no failure of the actor's. `Readable.from` throws one in when it is destroyed.
      if (operation !== 'throw' || !Object.is(error, value)) throw error;
      return undefined;
    } finally {
      if (result === undefined || result.done) this.finished();
    }
  }

  protected finished(): void {
    this.end();
    this.life.iterations?.delete(this);
    this.#keepAlive?.[Symbol.dispose]();
  }

  #open(): void {
    const { life } = this;
    const signal = this.options?.signal;
    if (signal?.aborted) return this.cutShort(reasonOf(signal));
    if (life.phase !== 'alive' || life.actor.phase === 'aborting')
      return this.cutShort(life.endedError('next'));
    (life.iterations ??= new Set()).add(this);
    this.#keepAlive = life.keepAlive();
    if (signal === undefined) return;
    const reader = captureContext();
    this.#signalWatch = watchCancellation(life.actor, { signal }, (reason) =>
      reader.runInAsyncScope(() => this.abandon(reason), undefined),
    );
  }
}

/** Each step is a call in the mailbox. */
class StepwiseIteration extends Iteration {
  async close(reason: unknown): Promise<unknown> {
    this.cutShort(reason);
    return await this.advance('return', undefined);
  }

  protected async take(operation: Verb, value: unknown): Promise<Step> {
    const { actor } = this.life;
    const turn = (): unknown => (this.over ? undefined : this.advance(operation, value));
    try {
      // A loop that leaves must get its generator closed, even after its signal has aborted.
      const result = await actor.ask<Step | undefined>(
        turn,
        operation === 'return' ? undefined : this.options,
      );
      return result ?? (await this.step(operation, value));
    } catch (error) {
      if (this.over) throw error;
      // `for await` does not close an iterator that has rejected. In a stopping actor, the object's end does.
      if (!actor.stopping) this.abandon(error);
      else if (operation === 'return') return { value, done: true };
      throw error;
    }
  }

  protected abandon(reason: unknown): void {
    const { actor, creator, iterations } = this.life;
    this.cutShort(reason);
    // The object's end closes it then.
    if (actor.stopping) return;
    const close = (): unknown => iterations?.has(this) && this.advance('return', undefined);
    actor.sendErrand(close, new Job(actor, undefined, 1, creator));
  }
}

/** Its steps run at once, beside the turn, and are all part of the call that made it. */
class ConcurrentIteration extends Iteration {
  readonly #context: Context;
  #closed: Promise<unknown> | undefined;

  constructor(life: Life, generator: AnyGenerator, options: WaitOptions | undefined, call: Context) {
    super(life, generator, options);
    this.#context = call;
    // Its method has outlasted an abort, and the generator might take that for its cue to return.
    const aborted = Context.abortedWith(call);
    if (aborted !== undefined) this.cutShort(aborted.error);
  }

  close(reason: unknown): Promise<unknown> {
    this.cutShort(reason);
    return this.#close(reason);
  }

  override interrupt(reason: unknown): void {
    super.interrupt(reason);
    Context.abort(this.#context, reason);
  }

  protected abandon(reason: unknown): void {
    this.close(reason).catch((error: unknown) => this.life.actor.report(error, true));
  }

  /** A synchronous generator can be read by `for…of` too. */
  stepAtOnce(operation: Verb, value: unknown): Step {
    if (!this.mayStep()) return this.stepWhenOver(operation, value);
    let result: Step | undefined;
    try {
      return (result = asCall(
        this.life.actor,
        this.#context,
        () => this.generator[operation](value) as Step,
      ));
    } finally {
      if (result === undefined || result.done) this.finished();
    }
  }

  protected take(operation: Verb, value: unknown): Promise<Step> {
    const { actor } = this.life;
    if (operation === 'return')
      return this.#close(this.life.endedError('next')).then(() => ({ value, done: true }));
    try {
      checkMayStart(this.options);
    } catch (error) {
      this.abandon(error);
      throw error;
    }
    const waiter = new Waiter(
      { label: actor.label, withdrawn: (_, reason) => this.abandon(reason) },
      'next',
      undefined,
    );
    const result = waiter.wait<Step>(this.options);
    asCall(actor, this.#context, () => this.advance(operation, value)).then(
      (step) => (step === undefined ? waiter.fail(value) : waiter.grant(step)),
      (error: unknown) => this.#threw(waiter, error),
    );
    return result;
  }

  protected override finished(): void {
    if (this.#closed === undefined) super.finished();
  }

  #threw(waiter: Waiter, error: unknown): void {
    const { actor } = this.life;
    const aborted = Context.abortedWith(this.#context);
    if (aborted !== undefined && isCancellation(error, aborted.error)) {
      // Only the reader's own `return` aborts it and is no failure.
      if (this.cut === undefined && this.#closed !== undefined) return waiter.grant(ENDED);
      return waiter.fail((this.cut ??= aborted).error);
    }
    actor.countFailure();
    if (waiter.pending) waiter.fail(error);
    else actor.report(error, true);
    if (this.life.phase === 'alive') actor.failed?.(error);
  }

  #close(reason: unknown): Promise<unknown> {
    if (this.#closed !== undefined) return this.#closed.catch(ignore);
    this.end();
    // A generator takes this only after its pending step, which the abort is to end.
    this.#closed = Promise.resolve()
      .then(() => this.generator.return(undefined))
      .finally(() => super.finished());
    Context.abort(this.#context, reason);
    return this.#closed;
  }
}

export function iterationOf(
  life: Life,
  mode: Mode,
  generator: AnyGenerator,
  options: WaitOptions | undefined,
  call: Context,
): unknown {
  const iteration =
    mode === 'stepwise'
      ? new StepwiseIteration(life, generator, options)
      : new ConcurrentIteration(life, generator, options, call);
  const iterator = {
    next: (value?: unknown) => iteration.step('next', value),
    return: (value?: unknown) => iteration.step('return', value),
    throw: (error?: unknown) => iteration.step('throw', error),
    [Symbol.asyncIterator]: () => iterator,
  };
  if (!(Symbol.iterator in generator)) return iterator;
  return Object.assign(iterator, {
    [Symbol.iterator]() {
      if (!(iteration instanceof ConcurrentIteration))
        throw new Misuse('each step of a stepwise method is a turn: read it with for await');
      return {
        next: (value?: unknown) => iteration.stepAtOnce('next', value),
        return: (value?: unknown) => iteration.stepAtOnce('return', value),
      };
    },
  });
}
