// The life cycle that `actor`, `supervise` and `ActorMap` share. Invariants:
// - An actor has at most one object, and builds the next only once the last has ended.
// - Nothing of an object runs after its disposal.
import type { CallerContext } from '../core/platform/async-context.js';
import type { Context } from '../core/run/context.js';
import { dispose } from '../core/run/dispose.js';
import { extend } from '../core/extend.js';
import type { Failure } from '../core/failure.js';
import type { WaitOptions } from '../core/options.js';
import type { Resource } from '../core/wait/resource.js';
import type { Waiter } from '../core/wait/waiter.js';
import { activityOf } from './activity.js';
import { Bypass } from './bypass.js';
import { type ActorContext, contextFor, type LifeGiver } from './context.js';
import { stoppedBy, type Stopping } from './cycles.js';
import { passAbortOn } from './holdings.js';
import { Inner } from './inner.js';
import { applyMethod, resultInMode } from './invocation.js';
import { Life } from './life.js';
import { Mailbox } from './mailbox.js';
import { checkModes, type Mode, type Modes } from './methods.js';
import type { ActorStats, Settings } from './options.js';
import { type Endpoint, innerRef } from './ref.js';
import { checkTarget, isStopped, type Message, type MethodCall } from './target.js';

/** What most actors do without. */
class Extras {
  modes: Modes | undefined;
  bypass: Bypass | undefined;
  /** Made once the object's context is used. */
  life: Life | undefined;
  /** The target, if it is itself an actor's ref, until its disposal is over. */
  inner: Inner | undefined;
  outer: ObjectActor | undefined;
  /** The generation of the object that an abort found. */
  aborted: number | undefined;
  /** Whether the object is being disposed. Its context may be first used then. */
  disposing = false;
  restarts = 0;
}

export abstract class ObjectActor extends Mailbox<Message> implements Endpoint, LifeGiver {
  protected target: object | undefined;
  /** How many objects have ended. */
  #generation = 0;
  #extras: Extras | undefined;

  constructor(settings: Settings, modes: Modes | undefined) {
    super(settings);
    if (modes !== undefined) this.#more().modes = modes;
  }

  protected get life(): Life | undefined {
    return this.#extras?.life;
  }

  get modes(): Modes | undefined {
    return this.#extras?.modes;
  }

  /** The actor whose target is this one's ref. */
  get outer(): ObjectActor | undefined {
    return this.#extras?.outer;
  }

  set outer(outer: ObjectActor) {
    this.#more().outer = outer;
  }

  /** The actor whose `outer` this is. */
  get linked(): ObjectActor | undefined {
    return this.#extras?.inner?.linked;
  }

  /** The object cannot go on: an actor that it owns has given up. */
  abstract crashed(error: unknown): void;
  /** The async context in which the actor was made. */
  abstract creatorContext(): CallerContext;

  /** Whether it has an object, and is not about to replace it. A restart waits for the turn, which may need a `concurrent` call. */
  get serving(): boolean {
    return this.target !== undefined && (!this.hasChore || this.countRunning() > 0);
  }

  /** Whether something other than a call in the mailbox keeps it from being idle. */
  get keptAlive(): boolean {
    return this.bypassed > 0 || Boolean(this.life?.holds) || this.linked?.keptAlive === true;
  }

  /** The calls of `concurrent` methods that are running. */
  get bypassed(): number {
    return this.bypass?.jobs.size ?? 0;
  }

  get bypass(): Bypass | undefined {
    return this.#extras?.bypass;
  }

  get restarts(): number {
    return this.#extras?.restarts ?? 0;
  }

  /** Whether its turn is a chore's, or is about to be. */
  get building(): boolean {
    return this.hasChore || (this.turn !== undefined && this.countRunning() === 0);
  }

  /** Where the calls of a ref that outlives this object go. */
  endpoint(): Endpoint {
    return this;
  }

  current(): this {
    return this;
  }

  get enclosed(): boolean {
    return this.outer !== undefined || this.endpoint() !== this;
  }

  owned(): (Stopping | undefined)[] {
    const inner = this.#extras?.inner;
    return [...(this.life?.children ?? []), inner && stoppedBy(inner.ref)];
  }

  awaited(): (Stopping | undefined)[] {
    const inner = this.#extras?.inner;
    return [this.life?.awaitedChild, inner && stoppedBy(inner.ref)];
  }

  /** Something that kept the actor from being idle, or from stopping, has ended. */
  used(): void {
    if (this.stopping) this.wake();
    this.outer?.used();
  }

  override ask<R>(message: Message, options: WaitOptions | undefined): Promise<R> {
    return this.#extras?.modes === undefined && (message as MethodCall).mode === undefined
      ? super.ask(message, options)
      : this.#sort('ask', message, options);
  }

  override tell(message: Message, options: WaitOptions | undefined): Promise<void> {
    return this.#extras?.modes === undefined && (message as MethodCall).mode === undefined
      ? super.tell(message, options)
      : this.#sort('tell', message, options);
  }

  override stats(): ActorStats {
    const stats = super.stats();
    stats.running += this.bypassed;
    stats.restarts = this.restarts;
    stats.waiting += this.bypass?.waiting ?? 0;
    return stats;
  }

  countRestart(): void {
    this.#more().restarts++;
    this.outer?.countRestart();
  }

  released(): void {
    this.wake();
  }

  override fail(call: Waiter, error: unknown): void {
    if (call.operation === 'timer') {
      // The abort of a tree has reached the actor that this one's timer was calling, too.
      if (this.phase === 'aborting' && isStopped(error)) return;
      this.outer?.countFailure();
    }
    const discarded =
      call.operation === 'tell' &&
      (call.payload as MethodCall).queuedInside &&
      call.job?.isCancellation(error);
    if (discarded) this.drop([call]);
    else super.fail(call, error);
  }

  override drain(): void {
    this.life?.stopTimers();
    this.bypass?.wake();
    super.drain();
  }

  override abort(): void {
    const tells = this.bypass?.failAll((call) => this.stoppedError(call.operation)) ?? [];
    this.life?.stopTimers();
    super.abort();
    this.drop(tells);
  }

  /** A stop waits for the work beside the turn too. */
  parts(waiter: Waiter): Resource[] {
    return waiter.operation === 'stop'
      ? [this, this.bypass, this.life?.spawned].filter((part) => part !== undefined)
      : [this];
  }

  lifeOf(generation: number): Life {
    if (generation === this.#generation && this.life !== undefined) return this.life;
    const life = new Life(this);
    if (
      generation === this.#extras?.aborted ||
      (generation === this.#generation && this.phase === 'aborting')
    )
      life.abort(this.shutdown.reason);
    if (generation !== this.#generation) {
      life.phase = 'ended';
      return life;
    }
    if (this.#extras?.disposing) life.phase = 'ending';
    return (this.#more().life = life);
  }

  /** Runs a method, in its turn or beside it. */
  invoke(call: MethodCall, context: Context): unknown {
    call.started?.(context);
    const plain = this.#extras === undefined && call.mode === undefined;
    return plain
      ? applyMethod(this, this.target as object, call, undefined)
      : this.#invokeInMode(call, context);
  }

  protected handle(message: Message, context: Context): unknown {
    return typeof message === 'function' ? message(context) : this.invoke(message, context);
  }

  protected override interrupt(reason: unknown): void {
    this.#more().aborted = this.#generation;
    this.bypass?.abort(reason);
    this.life?.abort(reason);
    passAbortOn(this.#extras?.inner?.ref);
  }

  override activity(): string {
    return activityOf(this, this.countRunning() > 0);
  }

  protected override isWanted(): boolean {
    return !this.empty || Boolean(this.bypass?.calls.size);
  }

  protected override cleanUp(): Promise<void> {
    return this.endObject(false);
  }

  /** For the factory of the next object. */
  protected newContext(): ActorContext<never> {
    return contextFor(this, this.#generation);
  }

  /** Takes the factory's result. If it throws, the object must still be ended. */
  protected adopt(what: string, result: unknown): void {
    const target = (this.target = checkTarget(what, result));
    if (innerRef(target) !== undefined) this.#wrap(target);
    checkModes(this.#extras?.modes, target, this);
    this.bypass?.wake();
  }

  /** Stops for good: queued calls are refused, and `completion` rejects with `error`. */
  protected giveUp(error: unknown, restarted: boolean): void {
    this.shutdown.crash ??= { error, restarted };
    this.shutdown.abort();
  }

  /** Fails every call that has not started, as if its method had thrown `error`. False if there was none. */
  protected failQueued(error: unknown): boolean {
    const wanted = this.isWanted();
    const tells = [...this.failAll(() => error), ...(this.bypass?.failAll(() => error) ?? [])];
    for (const tell of tells) this.reportFor(tell.job?.caller, error);
    return wanted;
  }

  /** Ends the object, if there is one, and all that it started. It rejects with the first failure, and reports the rest. */
  protected async endObject(crashed: boolean): Promise<void> {
    const { target } = this;
    let failure: Failure | undefined;
    const onError = (error: unknown): void =>
      failure === undefined ? void (failure = { error }) : this.report(error);
    const extras = this.#more();
    const held = this.keptAlive;
    this.target = undefined;
    if (this.life !== undefined || this.bypassed > 0) await this.#endWork(crashed, onError);
    extras.disposing = true;
    await dispose(target).catch(onError);
    if (this.life !== undefined) await this.life.disposeOwned(onError);
    if (held) extras.outer?.used();
    extras.life = extras.inner = undefined;
    extras.disposing = false;
    this.#generation++;
    if (failure !== undefined) throw failure.error;
  }

  #more(): Extras {
    return (this.#extras ??= new Extras());
  }

  #wrap(ref: object): void {
    const extras = this.#more();
    const behind = stoppedBy(ref);
    extras.inner = new Inner(this, ref, behind instanceof ObjectActor ? behind : undefined);
    extras.modes = extras.inner.modes;
  }

  #modeOf(call: MethodCall): Mode | undefined {
    return call.mode ?? this.#extras?.modes?.get(call.method);
  }

  async #endWork(crashed: boolean, onError: (error: unknown) => void): Promise<void> {
    const life = this.lifeOf(this.#generation);
    const { hasDependants } = life;
    const closed = life.closeIterations(onError);
    if (hasDependants) this.#refuseCallsFrom(life);
    if (crashed) this.bypass?.abort(life.endedError('ask'));
    await Promise.all([closed, this.bypass?.emptied()]);
    await life.endTasks();
  }

  #refuseCallsFrom(life: Life): void {
    const calls = [...this.callers(), ...(this.bypass?.callers() ?? [])];
    for (const call of calls) {
      // A generator's step with no result looks at its iteration again, which is now closed.
      if (typeof call.payload === 'function') call.grant(undefined);
      else if (call.payload.from === life) call.cancel(life.endedError(call.operation), false);
    }
    this.withdrawn();
  }

  #sort<R>(operation: 'ask' | 'tell', message: Message, options: WaitOptions | undefined): Promise<R> {
    const mode = typeof message === 'function' ? undefined : this.#modeOf(message);
    const call = mode === undefined ? message : extend(message as MethodCall, { options });
    if (mode === 'concurrent')
      return (this.#more().bypass ??= new Bypass(this)).call(operation, call as MethodCall, options);
    return (operation === 'ask' ? super.ask(call, options) : super.tell(call, options)) as Promise<R>;
  }

  #invokeInMode(call: MethodCall, context: Context): unknown {
    const mode = this.#modeOf(call);
    const inner = this.#extras?.inner;
    const result =
      inner === undefined
        ? applyMethod(this, this.target as object, call, mode)
        : inner.relay(call, mode, context);
    if (mode === undefined) return result;
    const generation = this.#generation;
    return resultInMode(this, () => this.lifeOf(generation), call, mode, context, result);
  }
}
