// The links of a lineage that stand for calls of the user's functions. Until such a link ends, stopping the run aborts
// the signals of its calls.
//
// Most functions never read their signal, and a link for each of their calls would cost more than the calls do. So an
// item's successive calls can use one *common* link, which knows nothing of their contexts, and only remembers whether
// it has been aborted. Each context knows the common link, and gets a link of its own when its signal is first read.
import type { Failure } from '../../core/failure.js';
import { Context, type LazyCanceller } from '../../core/run/context.js';
import { type Exit, Lineage } from './lineage.js';

export class CallLink extends Lineage implements LazyCanceller {
  /** A common link has no context. */
  declare private readonly context: Context | undefined;
  declare private abortedWith: Failure | undefined;

  constructor(parent: Lineage | undefined, context: Context | undefined) {
    super(parent);
    this.signalled = true;
    this.context = context;
    this.abortedWith = undefined;
  }

  /**
   * Returns the common link for an item's next call, and takes over the item's hold on `lineage`. The call can use the
   * link of the earlier calls only if it will share their fate: no other item holds that link, and nothing has aborted it.
   */
  static common(lineage: Lineage | undefined): CallLink {
    const isCommon = lineage instanceof CallLink && lineage.context === undefined;
    if (isCommon && lineage.holds === 1 && lineage.abortedWith === undefined) return lineage;
    return new CallLink(lineage, undefined);
  }

  /**
   * Tells `context` what has happened to this common link. If the link is still live, the context gets a link of its
   * own, which is inserted as this link's parent.
   */
  connect(context: Context): void {
    if (this.abortedWith !== undefined) Context.abort(context, this.abortedWith.error);
    else if (this.holds === 0) Context.endCall(context);
    else this.parent = new CallLink(this.parent, context);
  }

  protected override interrupt(reason: unknown): void {
    this.abortedWith ??= { error: reason };
    if (this.context !== undefined) Context.abort(this.context, reason);
  }

  protected ended(exit: Exit | undefined): void {
    if (exit !== undefined) this.interrupt(exit.reason);
    else if (this.context !== undefined) Context.endCall(this.context);
  }
}
