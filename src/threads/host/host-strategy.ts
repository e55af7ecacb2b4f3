// The supervision strategy of the actor inside a worker thread. The object is built once. After a crash the caller's side
// replaces the whole thread. Each call from the caller's side is queued here as a `tell`.
// The worker loop goes straight from one call to the next, and the next call may be slow. So a call's reply is sent as
// part of the call itself, and not from a promise callback that would run later.
import type { ActorContext } from '../../actor/context.js';
import type { Endpoint } from '../../actor/endpoint.js';
import type { Envelope } from '../../actor/envelope.js';
import { ObjectActor } from '../../actor/object-actor.js';
import type { Strategy } from '../../actor/strategy.js';
import { type Message, type MethodCall, MisuseError } from '../../actor/target.js';
import { NOBODY } from '../../core/platform/async-context.js';
import { Context } from '../../core/run/context.js';
import { isCancellation, type Failure } from '../../core/failure.js';
import { isInstance } from '../../core/inspect.js';
import { ErrorSink } from '../../core/run/error-sink.js';
import { adopt } from '../../core/thenable.js';
import { type SharedBuffer, SLOTS } from '../wire/shared-buffer.js';
import { pack } from '../wire/errors.js';
import {
  type CallBatch,
  CONCURRENT,
  HAS_SIGNAL,
  PER_CALL,
  type StartMessage,
  WANTS_RESULT,
} from '../wire/messages.js';
import { takeTransfers } from '../wire/transfer.js';
import { OpenSignals } from './open-signals.js';
import type { ReplySender } from './reply-sender.js';

export type Factory = (context: ActorContext<never>) => unknown;

interface RemoteCall extends MethodCall {
  readonly id: number;
  readonly flags: number;
  readonly endsBatch: boolean;
  /** Set once the call has started. */
  context: Context | undefined;
  /** Set if the caller gave up before the call started. */
  cancelled: Failure | undefined;
}

export class HostStrategy implements Strategy {
  readonly actor: ObjectActor;
  readonly label: string;
  readonly creator = NOBODY;
  readonly #factory: Factory;
  readonly #replies: ReplySender;
  readonly #shared: SharedBuffer | undefined;
  /** The calls that have arrived and not ended, indexed by slot. */
  readonly #calls = new Array<RemoteCall | undefined>(SLOTS).fill(undefined);
  readonly #openSignals: OpenSignals;
  readonly #announcesStarts: boolean;
  /** The number of serial calls that have arrived and not ended. */
  #serialCount = 0;

  constructor(
    factory: Factory,
    { label, modes, announcesStarts }: StartMessage,
    shared: SharedBuffer | undefined,
    replies: ReplySender,
  ) {
    const onError = (error: unknown): void => replies.send({ type: 'report', error: pack(error) });
    // The caller's side limits how many calls it sends, so this mailbox needs no limit.
    const limits = { capacity: Infinity, maxWaiting: Infinity };
    this.actor = new ObjectActor(
      this,
      { label, ...limits, pause: undefined, errors: new ErrorSink(onError) },
      modes,
    );
    this.label = label;
    this.#factory = factory;
    this.#replies = replies;
    this.#shared = shared;
    this.#announcesStarts = announcesStarts;
    this.#openSignals = new OpenSignals((id) => replies.send({ type: 'forget', id }));
    this.actor.loop.start(NOBODY);
  }

  crashed(error: unknown): void {
    this.#replies.send({ type: 'crash', error: pack(error), misuse: isInstance(error, MisuseError) });
    this.actor.giveUp(error, false);
  }

  receive(batch: CallBatch): void {
    // The caller's side will learn that this actor has stopped, and will reject these calls then.
    if (this.actor.loop.isStopping) return;
    if (this.#serialCount === 0) this.#replies.startMeasuring();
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
      if (call.mode !== undefined) void this.actor.send('tell', call, undefined);
      else if (this.actor.loop.mailbox.tryTell(call)) this.#serialCount++;
    }
  }

  cancel(id: number, reason: unknown): void {
    const call = this.#calls[id % SLOTS];
    if (call?.id !== id) this.#openSignals.abort(id, reason);
    else if (call.context === undefined) call.cancelled = { error: reason };
    else Context.abort(call.context, reason);
  }

  /** The caller's side keeps the process alive while the object has calls on `self`, so it has to hear of them. */
  endpoint(): Endpoint {
    const { actor } = this;
    return {
      send: (kind, call, options) => {
        this.#replies.setHasSelfCalls(true);
        // If the call is refused, nothing else wakes the worker loop, and `idle` would never clear the flag.
        actor.loop.wake();
        return actor.send(kind, call, options);
      },
      shutdown: actor.shutdown,
      stats: () => actor.stats(),
      current: () => actor,
    };
  }

  workEnded(): void {
    const { mailbox, turn } = this.actor.loop;
    if (!mailbox.hasCalls && turn === undefined) this.idle();
  }

  idle(): void {
    const { concurrent, loop } = this.actor;
    this.#replies.setBusyWithOwnWork(false);
    if (!concurrent?.running.size && !loop.hasCalls) this.#replies.setHasSelfCalls(false);
  }

  drop(tells: readonly Envelope<Message>[]): void {
    // The caller's side accounts for the `tell`s that it sent. We report only those that the object sent to itself.
    for (const { message } of tells) {
      if (!isRemote(message))
        this.#replies.send({ type: 'dropped', error: pack(this.actor.loop.stoppedError('tell')) });
    }
  }

  handle(envelope: Envelope<Message>, isConcurrent: boolean): unknown {
    const call = envelope.message;
    const { context } = envelope.job;
    if (!isConcurrent) this.#replies.setBusyWithOwnWork(!isRemote(call));
    if (!isRemote(call)) return this.actor.invoke(envelope);
    if (this.#shared?.claim(call.id) === false) return this.#skip(call);
    call.context = context;
    try {
      if (call.cancelled !== undefined) Context.abort(context, call.cancelled.error);
      Context.throwIfAborted(context);
      if (this.#announcesStarts) this.#replies.send({ type: 'started', id: call.id });
      const result = adopt(this.actor.invoke(envelope));
      if (!(result instanceof Promise)) return this.#returned(call, result);
      return result.then(
        (value) => this.#returned(call, value),
        (error: unknown) => this.#threw(call, error),
      );
    } catch (error) {
      return this.#threw(call, error);
    }
  }

  async build(context: Context): Promise<void> {
    const factory = this.#factory;
    try {
      this.actor.adopt("the factory's result", await factory(this.actor.newContext()));
      this.#replies.send({ type: 'ready' });
    } catch (error) {
      if (!isCancelled(context, error)) this.crashed(error);
    }
  }

  /** Skips a call that was taken back. The caller's side sends no more calls until it hears from us, so we notify it. */
  #skip(call: RemoteCall): void {
    this.#forget(call);
    this.#replies.notify();
  }

  #returned(call: RemoteCall, value: unknown): void {
    const wantsResult = (call.flags & WANTS_RESULT) !== 0;
    // The result of a `tell` is not sent, but its `transfer` mark is still used up.
    if (!wantsResult) takeTransfers([value]);
    const result = wantsResult ? value : undefined;
    this.#replies.value(call.id, call.method, result, this.#end(call), call.endsBatch);
  }

  #threw(call: RemoteCall, error: unknown): void {
    const outcome = isCancelled(call.context as Context, error)
      ? 'cancelled'
      : isInstance(error, MisuseError)
        ? 'misuse'
        : 'error';
    this.#replies.failure(call.id, call.method, outcome, error, this.#end(call));
  }

  /**
   * Does the accounting for a call that has ended. Returns whether its signal must go on following the caller's signal.
   */
  #end(call: RemoteCall): boolean {
    const context = call.context as Context;
    this.#forget(call);
    if (call.mode === undefined) this.#replies.countCall();
    const keepsSignal =
      (call.flags & HAS_SIGNAL) !== 0 && Context.wasSignalRead(context) && !Context.abortedWith(context);
    if (keepsSignal) this.#openSignals.add(call.id, context);
    return keepsSignal;
  }

  #forget(call: RemoteCall): void {
    if (call.mode === undefined) this.#serialCount--;
    if (this.#calls[call.id % SLOTS] === call) this.#calls[call.id % SLOTS] = undefined;
  }
}

function isRemote(call: Message): call is RemoteCall {
  return (call as Partial<RemoteCall>).id !== undefined;
}

function isCancelled(context: Context, error: unknown): boolean {
  const aborted = Context.abortedWith(context);
  return aborted !== undefined && isCancellation(error, aborted.error);
}
