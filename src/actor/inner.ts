// A target that is itself an actor's ref, as when a map's factory returns one from `supervise`. The two act as one:
// each heeds the other's modes, the inner one's holds keep the outer, and the outer counts the inner one's own work.
import { Context, internalSignal } from '../core/run/context.js';
import { passAbortOn } from './holdings.js';
import type { Mode, Modes } from './methods.js';
import type { ObjectActor } from './object-actor.js';
import { innerRef } from './ref.js';
import type { MethodCall } from './target.js';

export class Inner {
  readonly ref: object;
  /** The actor behind `ref`, unless another has it as its target already. */
  readonly linked: ObjectActor | undefined;
  /** The lists of both actors. */
  readonly modes: Modes | undefined;

  constructor(outer: ObjectActor, ref: object, behind: ObjectActor | undefined) {
    this.ref = ref;
    this.modes = outer.modes;
    if (outer.phase === 'aborting') passAbortOn(ref);
    // The actor behind a key's ref comes and goes.
    if (behind === undefined || behind.endpoint() !== behind || behind === outer) return;
    if (behind.modes !== undefined) this.modes = new Map([...behind.modes, ...(outer.modes ?? [])]);
    if (behind.outer !== undefined) return;
    (this.linked = behind).outer = outer;
    for (let missed = behind.restarts; missed > 0; missed--) outer.countRestart();
  }

  /** An abort withdraws the call from the inner mailbox. Once it has started there, it reaches that call's own signal. */
  relay(call: MethodCall, mode: Mode | undefined, context: Context): unknown {
    const queued = Context.attachChild(context, new Context());
    const started = (inner: unknown): void => {
      call.queuedInside = false;
      if (inner instanceof Context) Context.attachChild(context, inner);
    };
    call.queuedInside = true;
    return innerRef(this.ref)?.relay(
      { method: call.method, args: call.args, started, mode },
      internalSignal(queued),
    );
  }
}
