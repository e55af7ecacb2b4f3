// The adapter for a target that is itself an actor's ref, as when a map's factory returns the result of `supervise`.
// The *outer* actor passes each call on to the *inner* actor, and the two should look like a single actor:
// - Each heeds the other's lists of `concurrent` and `stepwise` methods.
// - What keeps the inner actor from being idle keeps the outer one too.
// - The outer actor's `stats()` count the inner one's timers, tasks and restarts.
import { Context, internalSignal } from '../core/run/context.js';
import type { ConcurrentCalls } from './concurrent-calls.js';
import type { Envelope } from './envelope.js';
import { refStateOf } from './ref.js';
import type { Message, MethodCall, Mode, Modes } from './target.js';
import { abortChild } from './tree.js';
import type { WorkerLoop } from './worker-loop.js';

/** What the outer and the inner actor need from each other. */
export interface LinkedActor {
  readonly loop: WorkerLoop<Message>;
  readonly concurrent: ConcurrentCalls | undefined;
  modes: Modes | undefined;
  outer: LinkedActor | undefined;
  readonly isKeptAlive: boolean;
  readonly hasWork: boolean;
  readonly isObservingAbort: boolean;
  readonly canStartConcurrentCall: boolean;
  activity(): string;
  countRestart(): void;
  stopTimers(): void;
  workEnded(): void;
}

export class RefTarget {
  readonly ref: object;
  /** The actor behind `ref`, unless that is on another thread, is a key of a map, or has another outer actor. */
  readonly inner: LinkedActor | undefined;
  /** The calls that have been passed on, and have yet to start in the inner actor. */
  readonly #unstarted = new WeakSet<Envelope<Message>>();

  constructor(outer: LinkedActor, ref: object, inner: LinkedActor | undefined) {
    this.ref = ref;
    if (outer.loop.isAborting) abortChild(ref);
    if (inner === undefined || inner === outer) return;
    if (inner.modes !== undefined) outer.modes = new Map([...inner.modes, ...(outer.modes ?? [])]);
    if (inner.outer !== undefined) return;
    this.inner = inner;
    inner.outer = outer;
    for (let missed = inner.loop.outcomes.restarts; missed > 0; missed--) outer.countRestart();
  }

  /** If the inner actor is holding up a concurrent call, more such calls would only pile up in its mailbox. */
  get canStartConcurrentCall(): boolean {
    return !this.inner?.concurrent?.mailbox.hasCalls || this.inner.canStartConcurrentCall;
  }

  hasStarted(envelope: Envelope<Message>): boolean {
    return !this.#unstarted.has(envelope);
  }

  /**
   * Passes a call on. While the call waits in the inner mailbox, an abort of the outer call withdraws it. Once it has
   * started, the abort goes to the inner call's own signal instead, so that the outer actor waits for the method.
   */
  forward(envelope: Envelope<Message>, { method, args }: MethodCall, mode: Mode | undefined): unknown {
    const { context } = envelope.job;
    const state = refStateOf(this.ref);
    const whileQueued = Context.attachChild(context, new Context());
    // A thread does not say when it starts a call, so the run is timed from here.
    const saysWhenItStarts = state?.isOnThisThread === true;
    const started = (innerContext: unknown): void => {
      this.#unstarted.delete(envelope);
      if (saysWhenItStarts) envelope.beginRunPhase();
      if (innerContext instanceof Context) Context.attachChild(context, innerContext);
    };
    this.#unstarted.add(envelope);
    if (!saysWhenItStarts) envelope.beginRunPhase();
    return state?.relay({ method, args, started, mode }, internalSignal(whileQueued));
  }
}
