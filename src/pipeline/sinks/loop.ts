import type { Failure } from '../../core/failure.js';
import { End, type Branch } from '../engine/branch.js';
import type { PortReceiver } from '../engine/port.js';
import type { Place, PlansWith } from '../engine/stage.js';
import type { Exit, Lineage } from '../tracking/lineage.js';
import { Outlet, type OutletHost } from '../sources/outlet.js';
import type { Closing, Open, ReaderEvents } from '../sources/reader.js';
import { iteratorOver } from '../sources/shared.js';
import type { StageStats } from '../stats/stats.js';

/**
 * The end for a `for await` loop, and for whatever reads the pipeline as a source. The loop's body counts as its busy
 * time.
 */
class LoopEnd extends End implements OutletHost, PortReceiver {
  readonly outlet: Outlet;
  readonly #events: ReaderEvents;
  #emitted = 0;
  #settled = false;
  #hasTrackingFailed = false;
  /** The failure of a cleanup that came after the outlet had ended. Closing the outlet reports it. */
  #late: Failure | undefined;
  #onSettled: (() => void) | undefined;

  constructor(place: Place, events: ReaderEvents) {
    super(place);
    this.#events = events;
    this.outlet = new Outlet(events, this);
    this.input.receiver = this;
  }

  step(): void {
    const { input, outlet } = this;
    if (!outlet.isReadPending) return;
    if (input.full) {
      input.unload(this);
    } else if (input.ended) {
      this.close(input.failure);
      outlet.end(input.failure);
    }
  }

  receive(item: unknown, lineage: Lineage | undefined): void {
    this.input.want(false);
    this.meter.begin();
    this.outlet.receive(item, lineage);
  }

  pulled(): void {
    const { input } = this;
    this.#endBody();
    if (input.full || input.ended) this.schedule();
    else input.want(true);
    this.run.enterAndWork();
  }

  left(exit: Exit): Closing {
    this.#endBody();
    this.run.enter(() => {
      // An item may have entered the port just before the loop left.
      if (this.input.full && !this.over) this.dropFrom(this.input, exit);
      this.close(undefined);
    });
    if (this.#settled) return this.#late && Promise.resolve(this.#late);
    return new Promise((resolve) => (this.#onSettled = () => resolve(this.#late)));
  }

  undelivered({ error }: Failure): void {
    this.run.enter(() => this.run.failures.reportSourceError(error));
  }

  override forwardSourceError(error: unknown): void {
    this.#events.undelivered(error);
  }

  /**
   * A pipeline that reads this one has to hear of the failure now, or it would mistake the stop for the end of its
   * items.
   */
  override trackingFailed(error: unknown): void {
    if (this.#hasTrackingFailed) return;
    this.#hasTrackingFailed = true;
    this.#events.failed(error);
  }

  settled(failure: Failure | undefined): void {
    this.#endBody();
    this.#settled = true;
    if (this.outlet.failure === undefined && !this.#hasTrackingFailed) this.#late = failure;
    this.#onSettled?.();
  }

  override stats(): StageStats {
    return { ...(super.stats() as StageStats), emitted: this.#emitted };
  }

  protected override held(): number {
    return this.meter.running;
  }

  protected override abandon(exit: Exit): void {
    this.outlet.end(this.branch.failure);
    this.outlet.abort(exit.reason);
  }

  #endBody(): void {
    if (this.meter.running === 0) return;
    this.meter.end();
    this.#emitted++;
  }
}

/** Returns an iterator that starts the branch when it is first asked for an item. */
export function iterate<T>(branch: Branch, plansWith: PlansWith, tracked: boolean): AsyncIterableIterator<T> {
  const open: Open = (events, wanted) => {
    branch.wanted = wanted;
    return branch.attach<LoopEnd>(plansWith((place) => new LoopEnd(place, events))).outlet;
  };
  return iteratorOver(branch.run, open, tracked, branch.waiters);
}
