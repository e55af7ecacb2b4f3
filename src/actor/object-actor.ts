// An actor whose messages are calls of an object's methods. It is the behaviour of a `WorkerLoop`, and holds the current
// object with its `Incarnation`. Its `Strategy` decides when an object is built, and what a crash means.
//
// Invariants:
// - An actor has at most one object, and builds the next only once the last has ended.
// - None of an object's code runs after its disposal.
import { plural } from '../core/arguments.js';
import type { Failure } from '../core/failure.js';
import type { RunOptions } from '../core/options.js';
import { Context } from '../core/run/context.js';
import type { ErrorSink } from '../core/run/error-sink.js';
import type { Shutdown } from '../core/run/shutdown.js';
import type { Resource } from '../core/wait/resource.js';
import type { Behavior } from './behavior.js';
import { ConcurrentCalls, type ConcurrentHost } from './concurrent-calls.js';
import type { ActorContext } from './context.js';
import { contextOf } from './context-proxy.js';
import type { Endpoint, TreeNode } from './endpoint.js';
import type { CallKind, Envelope } from './envelope.js';
import { Incarnation, type IncarnationHost } from './incarnation.js';
import { callMethod, checkModes } from './methods.js';
import type { ActorStats, ActorSettings } from './options.js';
import { refStateOf } from './ref.js';
import { type LinkedActor, RefTarget } from './ref-target.js';
import type { Strategy } from './strategy.js';
import { wrapIfGenerator } from './streams.js';
import {
  checkTarget,
  isStoppedError,
  type MemberKind,
  type Message,
  type MethodCall,
  type Modes,
} from './target.js';
import { abortChild, nodeOf } from './tree.js';
import { WorkerLoop } from './worker-loop.js';

export class ObjectActor
  implements Behavior<Message>, Endpoint, IncarnationHost, ConcurrentHost, LinkedActor
{
  readonly loop: WorkerLoop<Message>;
  readonly strategy: Strategy;
  modes: Modes | undefined;
  /** Made at the first call of a `concurrent` method. */
  concurrent: ConcurrentCalls | undefined;
  /** The actor whose target is this actor's ref. */
  outer: LinkedActor | undefined;
  #target: object | undefined;
  /** Set if the target is itself a ref, until its disposal is over. */
  #refTarget: RefTarget | undefined;
  #incarnation: Incarnation | undefined;

  constructor(strategy: Strategy, settings: ActorSettings, modes: Modes | undefined) {
    this.strategy = strategy;
    this.modes = modes;
    this.loop = new WorkerLoop(this, settings);
  }

  // The members that a strategy uses to control the actor.

  /** The current object, from its adoption until its end begins. */
  get target(): object | undefined {
    return this.#target;
  }

  get errors(): ErrorSink {
    return this.loop.outcomes.errors;
  }

  /** Whether something other than a call in the loop keeps the actor from being idle. */
  get isKeptAlive(): boolean {
    return Boolean(
      this.concurrent?.running.size || this.#incarnation?.keepAlives || this.#refTarget?.inner?.isKeptAlive,
    );
  }

  /** Whether any of the user's code is running or is waiting to run. Timers do not count. */
  get hasWork(): boolean {
    const { loop } = this;
    if (loop.state !== 'running' || loop.turn !== undefined || loop.hasCalls) return true;
    if (this.concurrent?.running.size || this.#incarnation?.hasWorkBesideTurn) return true;
    return this.#refTarget !== undefined && this.#refTarget.inner?.hasWork !== false;
  }

  /** Whether any of the user's code could notice an abort. */
  get isObservingAbort(): boolean {
    return Boolean(this.#incarnation?.isObservingAbort || this.#refTarget?.inner?.isObservingAbort);
  }

  /**
   * Whether none of the actor's code could notice a stop, and the strategy would be told before that changed. This is
   * false with a `RefTarget`, because the strategy is not told what the inner actor does.
   */
  get isDormant(): boolean {
    return this.#refTarget === undefined && !this.hasWork && !this.isObservingAbort;
  }

  /** The context to pass to the factory of the next object. */
  newContext(): ActorContext<never> {
    return contextOf(this.#currentIncarnation());
  }

  /** Makes `result` the object, and lets calls start. Even if this throws, `endObject` must be called later. */
  adopt(what: string, result: unknown): void {
    const target = checkTarget(what, result);
    this.#target = target;
    if (refStateOf(target) !== undefined) {
      const node = nodeOf(target);
      // If the target is the ref of a map's key, the actor behind that ref may be replaced at any time. So we cannot
      // link to that actor.
      const inner = node instanceof ObjectActor && node.parent === undefined ? node : undefined;
      this.#refTarget = new RefTarget(this, target, inner);
    }
    checkModes(this.modes, target, this.loop);
    this.loop.started();
    this.concurrent?.wake();
  }

  /** Ends the object, if there is one, and all that it started. This rejects with the first failure, and reports the rest. */
  async endObject(hasCrashed: boolean): Promise<void> {
    const target = this.#target;
    const wasKeptAlive = this.isKeptAlive;
    let failure: Failure | undefined;
    this.#target = undefined;
    await this.#currentIncarnation().end(target, hasCrashed, (error) => {
      if (failure === undefined) failure = { error };
      else this.errors.report(error);
    });
    if (wasKeptAlive) this.outer?.workEnded();
    this.#incarnation = this.#refTarget = undefined;
    if (failure !== undefined) throw failure.error;
  }

  /** Stops for good: the waiting calls are rejected, and `completion` rejects with `error`. */
  giveUp(error: unknown, restarted: boolean): void {
    this.shutdown.crash ??= { error, restarted };
    this.shutdown.abort();
  }

  /** Fails every call that has not started, as if its method had thrown `error`. Returns false if there was none. */
  failWaitingCalls(error: unknown): boolean {
    const { hasCalls, mailbox, outcomes } = this.loop;
    const tells = [...mailbox.rejectAll(() => error), ...(this.concurrent?.rejectAll(() => error) ?? [])];
    for (const { job } of tells) outcomes.reportFor(job.caller, error);
    return hasCalls;
  }

  countRestart(): void {
    this.loop.outcomes.restarts++;
    this.outer?.countRestart();
  }

  stopTimers(): void {
    this.#incarnation?.stopTimers();
    this.#refTarget?.inner?.stopTimers();
  }

  /** Runs a message: a method of the object, or a function of ours such as a timer's tick. */
  invoke(envelope: Envelope<Message>): unknown {
    const { message, job } = envelope;
    if (typeof message === 'function') {
      envelope.beginRunPhase();
      return message(job.context);
    }
    message.started?.(job.context);
    const mode = message.mode ?? this.modes?.get(message.method);
    let result: unknown;
    if (this.#refTarget === undefined) {
      envelope.beginRunPhase();
      result = callMethod(this.loop, this.#target as object, message, mode);
    } else {
      result = this.#refTarget.forward(envelope, message, mode);
    }
    return mode === undefined ? result : wrapIfGenerator(result, this.#currentIncarnation(), envelope, mode);
  }

  // The actor as the endpoint of its ref, and as a node in a tree.

  get shutdown(): Shutdown {
    return this.loop.shutdown;
  }

  send(
    kind: CallKind,
    call: MethodCall,
    options: RunOptions | undefined,
    mustAccept = false,
  ): Promise<unknown> {
    if ((call.mode ?? this.modes?.get(call.method)) !== 'concurrent')
      return this.loop.mailbox.send(kind, call, options, mustAccept);
    this.concurrent ??= new ConcurrentCalls(this, this.loop.mailbox.limits);
    return this.concurrent.mailbox.send(kind, call, options, mustAccept);
  }

  stats(): ActorStats {
    const stats = this.loop.stats();
    if (this.concurrent === undefined) return stats;
    const { waiting, refused } = this.concurrent.mailbox.stats();
    stats.running += this.concurrent.running.size;
    stats.waiting += waiting;
    stats.refused += refused;
    return stats;
  }

  kindOf(name: string): MemberKind | undefined {
    return this.strategy.kindOf?.(name);
  }

  endpoint(): Endpoint {
    return this.strategy.endpoint?.() ?? this;
  }

  current(): this {
    return this;
  }

  get isEnclosed(): boolean {
    return this.outer !== undefined || this.parent !== undefined;
  }

  children(): (TreeNode | undefined)[] {
    return [...(this.#incarnation?.owned?.children() ?? []), nodeOf(this.#refTarget?.ref)];
  }

  awaited(): (TreeNode | undefined)[] {
    return [this.#incarnation?.owned?.awaitedChild, nodeOf(this.#refTarget?.ref), this.strategy.predecessor];
  }

  // What the incarnation and the concurrent calls need.

  /**
   * A crashed object is kept until its running call returns. That call may be waiting for a concurrent call, so
   * concurrent calls are still served until then.
   */
  get isServing(): boolean {
    return this.#target !== undefined && (this.loop.state !== 'restarting' || this.loop.isHandling);
  }

  get canStartConcurrentCall(): boolean {
    return this.isServing && !this.loop.isPaused && this.#refTarget?.canStartConcurrentCall !== false;
  }

  handleConcurrent(envelope: Envelope<Message>): unknown {
    return this.strategy.handle === undefined ? this.invoke(envelope) : this.strategy.handle(envelope, true);
  }

  concurrentMailboxEmptied(): void {
    const outerCalls = this.outer?.concurrent;
    if (outerCalls?.mailbox.hasCalls) outerCalls.wake();
  }

  workEnded(): void {
    this.strategy.workEnded?.();
    if (this.loop.isStopping) this.loop.wake();
    this.outer?.workEnded();
  }

  // The actor as the behaviour of its loop.

  get label(): string {
    return this.strategy.label;
  }

  get parent(): Resource | undefined {
    return this.strategy.parent;
  }

  get hasOtherCalls(): boolean {
    return this.concurrent?.mailbox.hasCalls === true;
  }

  handle(envelope: Envelope<Message>): unknown {
    return this.strategy.handle === undefined ? this.invoke(envelope) : this.strategy.handle(envelope, false);
  }

  fail(envelope: Envelope<Message>, error: unknown): void {
    const { kind, job } = envelope;
    const { isAborting, outcomes } = this.loop;
    const isCancellation = job.isCancellation(error);
    // When a tree of actors is aborted, a timer's task may be calling another actor in the tree. That call is then
    // refused, which is not a failure of the timer.
    if (kind === 'system' && isAborting && isStoppedError(error)) return;
    if (kind === 'system' && this.outer !== undefined) this.outer.loop.outcomes.failed++;
    if (kind === 'tell' && isCancellation && this.#refTarget?.hasStarted(envelope) === false)
      return this.drop([envelope]);
    outcomes.fail(envelope, error);
    // A method has not failed if it only threw because its signal was aborted.
    const hasObeyedSignal = isCancellation && (isAborting || Context.wasSignalRead(job.context));
    if (!hasObeyedSignal) this.strategy.codeThrew?.(error);
  }

  drop(tells: readonly Envelope<Message>[]): void {
    if (this.strategy.drop === undefined) this.loop.outcomes.drop(tells);
    else this.strategy.drop(tells);
  }

  build(context: Context): Promise<void> | undefined {
    return this.strategy.build?.(context);
  }

  endCrashed(): Promise<void> | undefined {
    return this.strategy.endCrashed?.();
  }

  cleanUp(): Promise<void> {
    return this.strategy.cleanUp?.() ?? this.endObject(false);
  }

  idle(): void {
    this.strategy.idle?.();
  }

  beforeDrain(): void {
    this.stopTimers();
    this.concurrent?.wake();
  }

  beforeAbort(): Envelope<Message>[] {
    this.strategy.beforeAbort?.();
    this.#incarnation?.stopTimers();
    return this.concurrent?.rejectAll((kind) => this.loop.stoppedError(kind)) ?? [];
  }

  abort(reason: unknown): void {
    this.concurrent?.running.abort(reason);
    this.#incarnation?.abort(reason);
    abortChild(this.#refTarget?.ref);
  }

  otherWork(): Resource[] {
    return [this.concurrent, this.#incarnation?.background].filter((part) => part !== undefined);
  }

  describe(): string {
    const { queued, capacity, waiting } = this.stats();
    return `${this.activity()}, mailbox ${queued}/${capacity} full, ${waiting} waiting`;
  }

  /** What the actor is doing, in the words of a timeout's message and of `dump`. */
  activity(): string {
    const inner = this.#refTarget?.inner;
    // The calls that an outer actor is running may all be waiting in the inner actor.
    if (inner !== undefined && !lacksObject(this.loop) && (lacksObject(inner.loop) || inner.loop.isPaused))
      return inner.activity();
    const count = this.concurrent?.running.size ?? 0;
    const parts = [
      describeTurn(this.loop),
      count > 0 ? `${plural(count, 'concurrent call')} running` : undefined,
    ];
    return parts.filter((part) => part !== undefined).join(', ') || 'idle';
  }

  /** An object that was passed to `actor` has no context, and so needs no incarnation until it has a stream, or ends. */
  #currentIncarnation(): Incarnation {
    if (this.#incarnation === undefined) {
      this.#incarnation = new Incarnation(this);
      if (this.loop.isAborting) this.#incarnation.abort(this.shutdown.reason);
    }
    return this.#incarnation;
  }
}

function lacksObject({ state }: WorkerLoop<Message>): boolean {
  return state === 'starting' || state === 'restarting' || state === 'backoff';
}

function describeTurn(loop: WorkerLoop<Message>): string | undefined {
  if (loop.isHandling)
    return lacksObject(loop) && !loop.isStopping ? 'restarting once the running call returns' : 'busy';
  if (loop.isPaused && loop.turn === undefined) return 'paused';
  if (lacksObject(loop)) return loop.outcomes.restarts > 0 ? 'restarting' : 'starting';
  return loop.isStopping ? 'stopping' : undefined;
}
