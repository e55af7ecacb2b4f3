import { type Place, Stage } from '../engine/stage.js';
import type { Exit } from '../tracking/lineage.js';
import type { StageStats } from '../stats/stats.js';
import { ArrayReader } from './iterator-reader.js';
import { openReader } from './open.js';
import type { Reader } from './reader.js';
import { closeFor, eventsFor } from './reading.js';

/** The first stage. It never reads ahead, so a source gives up only the items that a stage has asked for. */
export class SourceStage extends Stage {
  readonly #reader: Reader;
  /** Reading an array takes less time than reading the clock, so we do not time it. */
  readonly #timed: boolean;

  constructor(place: Place, source: unknown) {
    super(place);
    const events = eventsFor(
      this,
      () => this.#reader,
      () => this.meter.end(),
    );
    this.#reader = openReader(source, events, place.branch.wanted);
    this.#timed = !(this.#reader instanceof ArrayReader);
  }

  step(): void {
    const { output, run } = this;
    const reader = this.#reader;
    // While the meter is running, a read is still pending.
    if (this.meter.running > 0) return;
    while (!reader.ended && output.accepts() && run.mayWork() && (reader.holding || this.#read(reader))) {
      const { lineage } = reader;
      output.hand(reader.take(), lineage);
      if (this.over) return;
      // If a later stage is ready, that stage goes first.
      if (run.readyQueue.first >= 0) return output.accepts() ? this.schedule() : undefined;
    }
    if (!reader.ended || this.over || this.meter.running > 0) return;
    if (reader.failure !== undefined) this.meter.failed++;
    this.endOutput(reader.failure);
    closeFor(this, reader);
  }

  override blocked(): boolean {
    return this.#reader.holding && this.meter.running === 0;
  }

  override stats(): StageStats {
    return { ...(super.stats() as StageStats), received: this.output.count + this.held() };
  }

  protected override held(): number {
    return Number(this.#reader.holding);
  }

  protected override abandon(exit: Exit): void {
    if (this.meter.running > 0) this.meter.end();
    closeFor(this, this.#reader, exit);
  }

  /** Reads the source, and returns whether an item came at once. */
  #read(reader: Reader): boolean {
    const { meter } = this;
    if (this.#timed) meter.begin();
    const answered = reader.read();
    if (this.over) return false;
    if (this.#timed && answered) meter.end();
    else if (!this.#timed && !answered) meter.begin();
    return reader.holding;
  }
}
