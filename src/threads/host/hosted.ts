// The actor inside a thread. Calls from the other side are `tell`s to it, and each is answered inside its own turn,
// since the loop goes straight on to the next, which may be slow.
import type { ActorContext } from '../../actor/context.js';
import { ObjectActor } from '../../actor/object-actor.js';
import { type Message, type MethodCall, Misuse } from '../../actor/target.js';
import { type CallerContext, NOBODY } from '../../core/platform/async-context.js';
import { Context } from '../../core/run/context.js';
import { isCancellation, type Failure } from '../../core/failure.js';
import { isInstance } from '../../core/inspect.js';
import type { WaitOptions } from '../../core/options.js';
import { adopt } from '../../core/thenable.js';
import { type Board, SLOTS } from '../wire/board.js';
import { pack } from '../wire/errors.js';
import {
  type Batch,
  CONCURRENT,
  HAS_SIGNAL,
  PER_CALL,
  type StartMessage,
  WANTS_RESULT,
} from '../wire/messages.js';
import { takeTransfers } from '../wire/transfer.js';
import { OpenSignals } from './open-signals.js';
import type { Replies } from './replies.js';

export type Factory = (context: ActorContext<never>) => unknown;

interface RemoteCall extends MethodCall {
  readonly id: number;
  readonly flags: number;
  readonly endsBatch: boolean;
  /** Set once it runs. */
  context: Context | undefined;
  /** Set if its caller gave up before that. */
  cancelled: Failure | undefined;
}

export class Hosted extends ObjectActor {
  readonly #replies: Replies;
  readonly #board: Board | undefined;
  /** By slot. */
  readonly #calls = new Array<RemoteCall | undefined>(SLOTS).fill(undefined);
  readonly #openSignals: OpenSignals;
  readonly #announcesStarts: boolean;
  /** The calls that have yet to take their turn, or to end it. */
  #turns = 0;

  constructor(
    factory: Factory,
    { label, modes, announcesStarts }: StartMessage,
    board: Board | undefined,
    replies: Replies,
  ) {
    const onError = (error: unknown): void => replies.say({ type: 'report', error: pack(error) });
    // The other side bounds what it hands over.
    super({ label, capacity: Infinity, gate: undefined, onError }, modes);
    this.#replies = replies;
    this.#board = board;
    this.#announcesStarts = announcesStarts;
    this.#openSignals = new OpenSignals((id) => replies.say({ type: 'forget', id }));
    this.interpose((context) => this.#build(factory, context), NOBODY);
  }

  crashed(error: unknown): void {
    this.#replies.say({ type: 'crash', error: pack(error), misuse: isInstance(error, Misuse) });
    this.giveUp(error, false);
  }

  creatorContext(): CallerContext {
    return NOBODY;
  }

  receive(batch: Batch): void {
    // The other side hears of the stop, and rejects them.
    if (this.stopping) return;
    if (this.#turns === 0) this.#replies.wake();
    for (let at = 0; at < batch.length; at += PER_CALL) {
      const flags = batch[at + 1] as number;
      const call: RemoteCall = {
        method: batch[at + 2] as string,
        args: batch[at + 3] as unknown[],
        mode: flags & CONCURRENT ? 'concurrent' : undefined,
        id: batch[at] as number,
        flags,
        endsBatch: at + PER_CALL === batch.length,
        context: undefined,
        cancelled: undefined,
      };
      this.#calls[call.id % SLOTS] = call;
      if (call.mode !== undefined) void super.tell(call, undefined);
      else if (this.tryTell(call)) this.#turns++;
    }
  }

  cancel(id: number, reason: unknown): void {
    const call = this.#calls[id % SLOTS];
    if (call?.id !== id) this.#openSignals.abort(id, reason);
    else if (call.context === undefined) call.cancelled = { error: reason };
    else Context.abort(call.context, reason);
  }

  override ask<R>(message: Message, options: WaitOptions | undefined): Promise<R> {
    this.#calledItself();
    return super.ask(message, options);
  }

  override tell(message: Message, options: WaitOptions | undefined): Promise<void> {
    this.#calledItself();
    return super.tell(message, options);
  }

  override used(): void {
    super.used();
    if (this.empty && this.turn === undefined) this.idle();
  }

  override drop(tells: Parameters<ObjectActor['drop']>[0]): void {
    // The other side accounts for its own.
    for (const { payload } of tells) {
      if (!isRemote(payload as MethodCall))
        this.#replies.say({ type: 'dropped', error: pack(this.stoppedError('tell')) });
    }
  }

  override invoke(call: MethodCall, context: Context): unknown {
    if (!isRemote(call)) return super.invoke(call, context);
    if (this.#board?.take(call.id) === false) return this.#skip(call);
    call.context = context;
    try {
      if (call.cancelled !== undefined) Context.abort(context, call.cancelled.error);
      Context.throwIfAborted(context);
      if (this.#announcesStarts) this.#replies.say({ type: 'started', id: call.id });
      const result = adopt(super.invoke(call, context));
      if (!(result instanceof Promise)) return this.#returned(call, result);
      return result.then(
        (value) => this.#returned(call, value),
        (error: unknown) => this.#threw(call, error),
      );
    } catch (error) {
      return this.#threw(call, error);
    }
  }

  protected override handle(message: Message, context: Context): unknown {
    this.#replies.setBusyWithOwnWork(!isRemote(message as MethodCall));
    return super.handle(message, context);
  }

  protected override idle(): void {
    this.#replies.setBusyWithOwnWork(false);
    if (this.bypassed === 0 && !this.isWanted()) this.#replies.setHasSelfCalls(false);
  }

  #calledItself(): void {
    this.#replies.setHasSelfCalls(true);
    // The call may be refused, and `idle` must still come.
    this.wake();
  }

  async #build(factory: Factory, context: Context): Promise<void> {
    try {
      this.adopt("the factory's result", await factory(this.newContext()));
      this.#replies.say({ type: 'ready' });
    } catch (error) {
      if (!isEcho(context, error)) this.crashed(error);
    }
  }

  /** It was taken back. The other side hands over no more until it hears that this thread is listening again. */
  #skip(call: RemoteCall): void {
    this.#forget(call);
    this.#replies.ring();
  }

  #returned(call: RemoteCall, value: unknown): void {
    const wantsResult = (call.flags & WANTS_RESULT) !== 0;
    // The result of a `tell` is not sent, but its `transfer` mark is still used up.
    if (!wantsResult) takeTransfers([value]);
    const result = wantsResult ? value : undefined;
    this.#replies.value(call.id, call.method, result, this.#end(call), call.endsBatch);
  }

  #threw(call: RemoteCall, error: unknown): void {
    const verdict = isEcho(call.context as Context, error)
      ? 'echo'
      : isInstance(error, Misuse)
        ? 'misuse'
        : 'error';
    this.#replies.failure(call.id, call.method, verdict, error, this.#end(call));
  }

  /** Gives whether its signal stays open. */
  #end(call: RemoteCall): boolean {
    const context = call.context as Context;
    this.#forget(call);
    if (call.mode === undefined) this.#replies.count();
    const lent =
      (call.flags & HAS_SIGNAL) !== 0 && Context.wasSignalRead(context) && !Context.abortedWith(context);
    if (lent) this.#openSignals.add(call.id, context);
    return lent;
  }

  #forget(call: RemoteCall): void {
    if (call.mode === undefined) this.#turns--;
    if (this.#calls[call.id % SLOTS] === call) this.#calls[call.id % SLOTS] = undefined;
  }
}

function isRemote(call: MethodCall): call is RemoteCall {
  return (call as Partial<RemoteCall>).id !== undefined;
}

function isEcho(context: Context, error: unknown): boolean {
  const aborted = Context.abortedWith(context);
  return aborted !== undefined && isCancellation(error, aborted.error);
}
