// A *stream* is what a caller gets from a generator method that is listed as `stepwise` or `concurrent`. It stands
// between the reader and the generator. `Stream` has what the two kinds share, and they differ in how they take a step.
//
// Invariants:
// - The generator runs only during a step, and no step starts once the stream is over.
// - A stream is *open* from its first step until its generator has finished. The object's end closes every open stream.
// - Once a stream has been cut short, every `next` rejects, even if the generator returns normally on seeing its signal.
import { type Failure, ignore, isCancellation, reasonOf } from '../core/failure.js';
import { ENDED } from '../core/iteration.js';
import type { RunOptions } from '../core/options.js';
import { captureContext } from '../core/platform/async-context.js';
import { Context } from '../core/run/context.js';
import { Job } from '../core/run/job.js';
import { isObject, isThenable, toPromise } from '../core/thenable.js';
import { Waiter, watchCancellation } from '../core/wait/waiter.js';
import { runAsCall } from './current-call.js';
import type { Envelope } from './envelope.js';
import type { Incarnation, OpenStream } from './incarnation.js';
import { checkCallOptions } from './mailbox.js';
import { type Message, type MethodCall, MisuseError, type Mode } from './target.js';

type Operation = 'next' | 'return' | 'throw';
type StepResult = IteratorResult<unknown, unknown>;
type AnyGenerator = Record<Operation, (value: unknown) => StepResult | PromiseLike<StepResult>>;

/**
 * A generator that was compiled for an older runtime has no tag, so we look at its methods. A ref seems to have every
 * method, but it has neither of the two symbols.
 */
function isGenerator(value: unknown): value is AnyGenerator {
  if (!isObject(value) || !(Symbol.asyncIterator in value || Symbol.iterator in value)) return false;
  const { next, throw: raise } = value as Partial<AnyGenerator>;
  return typeof next === 'function' && typeof raise === 'function';
}

abstract class Stream implements OpenStream {
  protected readonly incarnation: Incarnation;
  protected readonly generator: AnyGenerator;
  /** The options of the call that made the generator. They apply to each step. */
  protected readonly options: RunOptions | undefined;
  /** The context of that call, which lasts as long as the stream does. */
  protected readonly context: Context;
  protected isOver = false;
  /**
   * The error that `next` rejects with. It is set if the stream was ended by something other than its reader or its
   * generator.
   */
  protected cutShortBy: Failure | undefined;
  #keepAlive: Disposable | undefined;
  #signalWatch: Waiter | undefined;

  constructor(incarnation: Incarnation, generator: AnyGenerator, { options, job }: Envelope<Message>) {
    this.incarnation = incarnation;
    this.generator = generator;
    this.options = options;
    this.context = job.context;
  }

  abstract close(reason: unknown): Promise<unknown>;
  /** Takes a step that the reader has asked for. */
  protected abstract takeStep(operation: Operation, value: unknown): Promise<StepResult>;
  /** The reader has given up and may never ask for another step, so the stream has to close the generator itself. */
  protected abstract abandon(reason: unknown): void;

  abort(reason: unknown): void {
    this.cutShort(reason);
    Context.abort(this.context, reason);
  }

  async step(operation: Operation, value: unknown): Promise<StepResult> {
    if (!this.mayStep()) return this.stepWhenOver(operation, value);
    const step = await this.takeStep(operation, value);
    if (step.done && operation !== 'return' && this.cutShortBy !== undefined) throw this.cutShortBy.error;
    return step;
  }

  /** A stream that has already ended in another way is left as it is. */
  protected cutShort(reason: unknown): void {
    if (!this.isOver) this.cutShortBy = { error: reason };
    this.end();
  }

  /** No further step starts, though the generator may still have to be closed. */
  protected end(): void {
    this.isOver = true;
    this.#signalWatch?.discard();
  }

  /** Opens the stream if this is its first step. */
  protected mayStep(): boolean {
    if (!this.isOver && this.#keepAlive === undefined) this.#open();
    return !this.isOver;
  }

  protected stepWhenOver(operation: Operation, value: unknown): StepResult {
    if (operation === 'throw') throw value;
    if (operation === 'next' && this.cutShortBy !== undefined) throw this.cutShortBy.error;
    return operation === 'return' ? { value, done: true } : ENDED;
  }

  /** Resumes the generator. A result of `undefined` means that the step should end as `stepWhenOver` says. */
  protected async resume(operation: Operation, value: unknown): Promise<StepResult | undefined> {
    let result: StepResult | undefined;
    try {
      result = await this.generator[operation](value);
      return result;
    } catch (error) {
      // A reader may call `throw` on the stream, as `Readable.from` does when it is destroyed. If the generator only
      // rethrows that error, the actor has not failed.
      if (operation !== 'throw' || !Object.is(error, value)) throw error;
      return undefined;
    } finally {
      if (result === undefined || result.done) this.generatorFinished();
    }
  }

  protected generatorFinished(): void {
    this.end();
    this.incarnation.streams?.delete(this);
    this.#keepAlive?.[Symbol.dispose]();
  }

  #open(): void {
    const { incarnation } = this;
    const signal = this.options?.signal;
    if (signal?.aborted) return this.cutShort(reasonOf(signal));
    if (incarnation.phase !== 'alive' || incarnation.loop.isAborting)
      return this.cutShort(incarnation.endedError('next'));
    (incarnation.streams ??= new Set()).add(this);
    this.#keepAlive = incarnation.keepAlive();
    if (signal === undefined) return;
    const reader = captureContext();
    this.#signalWatch = watchCancellation(incarnation.loop, { signal }, (reason) =>
      reader.runInAsyncScope(() => this.abandon(reason), undefined),
    );
  }
}

/** Each step is an `ask` in the actor's mailbox. */
class StepwiseStream extends Stream {
  async close(reason: unknown): Promise<unknown> {
    this.cutShort(reason);
    return await this.resume('return', undefined);
  }

  protected async takeStep(operation: Operation, value: unknown): Promise<StepResult> {
    const { loop } = this.incarnation;
    // A reader that leaves must get its generator closed, even if its signal has aborted or too many callers wait.
    const isReturn = operation === 'return';
    const message = (context: Context): unknown => this.#runStep(operation, value, context);
    try {
      const options = isReturn ? undefined : this.options;
      const result = await loop.mailbox.send<StepResult | undefined>('ask', message, options, isReturn);
      return result ?? (await this.step(operation, value));
    } catch (error) {
      if (this.isOver) throw error;
      // `for await` does not close an iterator that has rejected. If the actor is stopping, the object's end closes it.
      if (!loop.isStopping) this.abandon(error);
      else if (isReturn) return { value, done: true };
      else Context.abort(this.context, error);
      throw error;
    }
  }

  protected abandon(reason: unknown): void {
    const { loop, creator, streams } = this.incarnation;
    this.abort(reason);
    if (loop.isStopping) return;
    const close = (): unknown => streams?.has(this) && this.resume('return', undefined);
    loop.mailbox.sendSystem(close, new Job(loop, undefined, 1, creator));
  }

  /**
   * Each step has a signal of its own. But a generator may read that signal once, as for a `fetch`, and go on using the
   * response in later steps. So when a step has ended, its signal follows the stream's, which an abort still reaches.
   */
  #runStep(
    operation: Operation,
    value: unknown,
    context: Context,
  ): Promise<StepResult | undefined> | undefined {
    if (this.isOver) return undefined;
    if (operation === 'return') return this.resume(operation, value);
    Context.setParent(context, this.context);
    return this.resume(operation, value).catch((error: unknown) => {
      // The actor recognises an error that comes from the current step's signal. But the generator may still be using
      // the signal of an earlier step, so we check for that case here.
      const aborted = Context.abortedWith(this.context);
      const usesEarlierSignal = Context.wasSignalRead(this.context) && !Context.wasSignalRead(context);
      if (usesEarlierSignal && aborted !== undefined && isCancellation(error, aborted.error))
        return undefined;
      throw error;
    });
  }
}

/**
 * A stream whose steps do not go through the mailbox. Each step runs at once, as a part of the call that made the
 * generator.
 */
class ConcurrentStream extends Stream {
  #closing: Promise<unknown> | undefined;

  constructor(incarnation: Incarnation, generator: AnyGenerator, envelope: Envelope<Message>) {
    super(incarnation, generator, envelope);
    // The call may have been aborted while the method was running. The generator could then see the abort and return at
    // once, and the stream would look complete to its reader.
    const aborted = Context.abortedWith(this.context);
    if (aborted !== undefined) this.cutShort(aborted.error);
  }

  close(reason: unknown): Promise<unknown> {
    this.cutShort(reason);
    return this.#closeGenerator(reason);
  }

  /** A step of a synchronous generator that is being read with `for…of`. */
  stepSynchronously(operation: Operation, value: unknown): StepResult {
    if (!this.mayStep()) return this.stepWhenOver(operation, value);
    let result: StepResult | undefined;
    try {
      result = runAsCall(
        this.incarnation.loop,
        this.context,
        () => this.generator[operation](value) as StepResult,
      );
      return result;
    } finally {
      if (result === undefined || result.done) this.generatorFinished();
    }
  }

  protected abandon(reason: unknown): void {
    this.close(reason).catch((error: unknown) => this.incarnation.loop.outcomes.errors.offer(error));
  }

  protected takeStep(operation: Operation, value: unknown): Promise<StepResult> {
    const { loop } = this.incarnation;
    if (operation === 'return')
      return this.#closeGenerator(this.incarnation.endedError('next')).then(() => ({ value, done: true }));
    try {
      checkCallOptions(this.options);
    } catch (error) {
      this.abandon(error);
      throw error;
    }
    const reader = new Waiter(
      { label: loop.label, withdrawn: (_, reason) => this.abandon(reason) },
      'next',
      undefined,
    );
    const result = reader.wait<StepResult>(this.options);
    reader.limitPhase('running', this.options?.runTimeout);
    runAsCall(loop, this.context, () => this.resume(operation, value)).then(
      (step) => (step === undefined ? reader.fail(value) : reader.grant(step)),
      (error: unknown) => this.#stepThrew(reader, error),
    );
    return result;
  }

  /** A stream that is being closed stays open until `#closeGenerator` is done, so that the object's end waits for it. */
  protected override generatorFinished(): void {
    if (this.#closing === undefined) super.generatorFinished();
  }

  #stepThrew(reader: Waiter, error: unknown): void {
    const { loop, actor } = this.incarnation;
    const aborted = Context.abortedWith(this.context);
    if (aborted !== undefined && isCancellation(error, aborted.error)) {
      // The reader's own `return` aborts the pending step too. That is the only abort which ends the stream normally.
      if (this.cutShortBy === undefined && this.#closing !== undefined) return reader.grant(ENDED);
      this.cutShortBy ??= aborted;
      return reader.fail(this.cutShortBy.error);
    }
    loop.outcomes.failed++;
    if (reader.pending) reader.fail(error);
    else loop.outcomes.errors.offer(error);
    if (this.incarnation.phase === 'alive') actor.strategy.codeThrew?.(error);
  }

  #closeGenerator(reason: unknown): Promise<unknown> {
    if (this.#closing !== undefined) return this.#closing.catch(ignore);
    this.end();
    // A generator acts on `return` only after its pending step has ended. The abort below is what ends that step.
    this.#closing = Promise.resolve()
      .then(() => this.generator.return(undefined))
      .finally(() => super.generatorFinished());
    Context.abort(this.context, reason);
    return this.#closing;
  }
}

/** The iterator that the reader gets. It can be read with `for…of` too, if the generator is synchronous. */
function iteratorOf(stream: Stream, generator: AnyGenerator): unknown {
  const iterator = {
    next: (value?: unknown) => stream.step('next', value),
    return: (value?: unknown) => stream.step('return', value),
    throw: (error?: unknown) => stream.step('throw', error),
    [Symbol.asyncIterator]: () => iterator,
  };
  if (!(Symbol.iterator in generator)) return iterator;
  return Object.assign(iterator, {
    [Symbol.iterator]() {
      if (!(stream instanceof ConcurrentStream))
        throw new MisuseError('each step of a stepwise method is a turn: read it with for await');
      return {
        next: (value?: unknown) => stream.stepSynchronously('next', value),
        return: (value?: unknown) => stream.stepSynchronously('return', value),
      };
    },
  });
}

/** Takes the result of a `concurrent` or `stepwise` method. A generator becomes a stream, which ends with `incarnation`. */
export function wrapIfGenerator(
  result: unknown,
  incarnation: Incarnation,
  envelope: Envelope<Message>,
  mode: Mode,
): unknown {
  const wrap = (value: unknown): unknown => {
    if (isGenerator(value)) {
      const Kind = mode === 'stepwise' ? StepwiseStream : ConcurrentStream;
      return iteratorOf(new Kind(incarnation, value, envelope), value);
    }
    if (mode === 'concurrent') return value;
    const { method } = envelope.message as MethodCall;
    throw new MisuseError(
      `stepwise must name generator methods of ${incarnation.loop.label}, got "${method}"`,
    );
  };
  return isThenable(result) ? toPromise(result).then(wrap) : wrap(result);
}
