import { Context, userContextOf, type TaskContext } from '../../core/run/context.js';
import { type Failure, ignore } from '../../core/failure.js';
import { type Place, Stage } from '../engine/stage.js';
import { CallLink } from '../tracking/call-link.js';
import { type Exit, exitFor, joined, type Lineage } from '../tracking/lineage.js';
import { acceptSource, openReader, untrackable } from '../sources/open.js';
import { Outlet, type OutletHost } from '../sources/outlet.js';
import { type Closing, FailedReader, type Reader } from '../sources/reader.js';
import { closeFor, eventsFor } from '../sources/reading.js';
import { iteratorOver } from '../sources/shared.js';

export type Transform = (items: AsyncIterable<unknown>, context: TaskContext) => unknown;

/**
 * The stage of `through`. The user's generator reads the stage's input through an `Outlet`, and we read the generator
 * as we would a source. For the statistics and for a pause, the generator counts as working except while it waits for
 * input.
 */
export class ThroughStage extends Stage implements OutletHost {
  readonly #transform: Transform;
  readonly #context = new Context(this.run.signal);
  readonly #lineage = new CallLink(undefined, this.#context);
  #outlet: Outlet | undefined;
  #reader: Reader | undefined;
  /** True from the start of a read until `#answered`. The reader itself may have its answer a little sooner. */
  #reading = false;
  /** The lineage of the output that the reader holds. */
  #madeFrom: Lineage | undefined;

  constructor(place: Place, transform: Transform) {
    super(place);
    this.#transform = transform;
  }

  step(): void {
    const { input, output } = this;
    const reader = this.#reader;
    if (reader?.holding && !this.#reading && output.accepts()) {
      const lineage =
        reader.lineage === undefined ? this.#madeFrom : joined([this.#madeFrom, reader.lineage]);
      this.#madeFrom = undefined;
      const item = reader.take();
      Context.addResult(this.#context, item);
      output.put(item, lineage);
      return this.schedule();
    }
    if (reader?.ended && !this.#reading) return this.#ended(reader);
    if (this.#outlet?.isReadPending && (input.full || input.ended) && this.run.mayWork())
      this.#feed(this.#outlet);
    input.want(this.#outlet?.isReadPending === true);
    if (!this.over && (reader === undefined || reader.idle) && this.run.mayWork()) this.#read();
  }

  pulled(): void {
    if (this.exit !== undefined) return this.#outlet?.end({ error: this.exit.reason });
    if (this.over) return this.#outlet?.end(undefined);
    this.meter.tick();
    this.#meterWork();
    this.schedule();
    this.run.enterAndWork();
  }

  left(exit: Exit): Closing {
    this.run.enter(() => {
      this.closeInput();
      if (this.input.full) this.dropFrom(this.input, this.exit ?? exit);
      this.#meterWork();
      this.run.work();
    });
    return undefined;
  }

  undelivered({ error }: Failure): void {
    if (error !== this.exit?.reason) this.run.enter(() => this.run.failures.undelivered(error));
  }

  override blocked(): boolean {
    return !this.#reading && this.#reader?.holding === true;
  }

  protected override held(): number {
    return Number(this.#reader?.holding === true);
  }

  protected override abandon(exit: Exit): void {
    this.#outlet?.end({ error: exit.reason });
    this.#lineage.abort(exit.reason);
    this.#outlet?.abort(exit.reason, exit.keepsDelivered && !this.#reading);
    this.#madeFrom?.abortUnfinished(exit);
    if (this.#reader !== undefined) this.#close(this.#reader, exit);
  }

  #feed(outlet: Outlet): void {
    const { input } = this;
    // `through` refuses a tracked source when it is declared, but a source that `flatMap` returned shows only now.
    if (input.lineage?.tracked) return this.run.fail(untrackable('through'));
    if (!input.full && input.failure !== undefined) this.branch.markDelivered(input.failure);
    if (input.full) input.unload(outlet);
    else outlet.end(input.failure);
    this.#meterWork();
  }

  #read(): void {
    this.#reading = true;
    this.#meterWork();
    this.#reader ??= this.#open();
    const reader = this.#reader;
    if (this.exit !== undefined) return this.#close(reader, this.exit);
    if (!reader.read() || this.over) return;
    this.#answered();
    this.schedule();
  }

  #open(): Reader {
    const events = eventsFor(
      this,
      () => this.#reader as Reader,
      () => this.#answered(),
    );
    const items = iteratorOver(this.run, (given) => {
      this.#outlet = new Outlet(given, this);
      return this.#outlet;
    });
    const next = items.next.bind(items);
    items.next = () => {
      const result = next();
      // By the time that the run fails, the generator may have stopped waiting for this promise.
      result.catch(ignore);
      return result;
    };
    try {
      const outputs = this.#transform.call(undefined, items, userContextOf(this.#context));
      acceptSource(`the result of the stage "${this.name}"`, outputs);
      return openReader(outputs, events);
    } catch (error) {
      return new FailedReader(events, error);
    }
  }

  #answered(): void {
    this.meter.tick();
    this.#reading = false;
    this.#meterWork();
    if (!this.#reader?.holding) return;
    // We cannot know which inputs made an output. We assume the newest input, unless the output comes from a nested
    // pipeline, which has its own lineages.
    const input = this.#reader.lineage === undefined ? this.#outlet?.newest?.share() : undefined;
    this.#madeFrom = Context.wasSignalRead(this.#context) ? joined([input, this.#lineage.share()]) : input;
  }

  #ended(reader: Reader): void {
    if (reader.failure !== undefined) this.meter.failed++;
    this.#outlet?.end(undefined);
    this.closeInput();
    if (this.over) return;
    this.endOutput(reader.failure);
    if (this.input.full) this.dropFrom(this.input, exitFor(`the stage "${this.name}" has ended`));
    this.#lineage.markDone();
    closeFor(this, reader);
  }

  #close(reader: Reader, exit: Exit): void {
    closeFor(this, reader, exit, true, () => {
      this.#reading = false;
      this.#meterWork();
    });
  }

  #meterWork(): void {
    const working = this.#reading && this.#outlet?.isReadPending !== true;
    if (working === this.meter.running > 0) return;
    if (working) {
      this.meter.begin();
      this.run.pause?.enter();
    } else {
      this.meter.end();
      this.run.pause?.leave();
    }
  }
}
