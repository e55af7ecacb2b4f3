import { Context, faceOf, type TaskContext } from '../core/context.js';
import { type Failure, ignore } from '../core/failure.js';
import { ENDED } from '../core/iteration.js';
import { WaitQueue } from '../core/wait-queue.js';
import { listener } from '../core/waiter.js';
import { checkSource } from './cursor.js';
import { FedStage } from './fed-stage.js';
import { Reader, type ReaderEvents } from './reader.js';
import { NONE, type Place } from './stage.js';

export type Transform = (items: AsyncIterable<unknown>, context: TaskContext) => unknown;

/** Runs the user's generator. It counts as work, to the meter and to a pause, except while it waits for input. */
export class ThroughStage extends FedStage implements ReaderEvents {
  readonly #transform: Transform;
  readonly #context = new Context();
  /** The generator's pending pulls. */
  readonly #pulls = new WaitQueue();
  #reader: Reader | undefined;
  /** An input that waits for its own step, in case pulling it asked for a pause. */
  #input: unknown = NONE;
  #inputFailure: Failure | undefined;
  #reading = false;
  /** False from a read until its result has been metered, though the reader holds the item sooner. */
  #offered = false;
  #closing = false;

  constructor(place: Place, transform: Transform) {
    super(place);
    this.#transform = transform;
  }

  get held(): number {
    return Number(this.#input !== NONE) + Number(this.ready());
  }

  override get busy(): boolean {
    return this.#closing;
  }

  arrived(): void {
    this.#afterRead();
    this.wake();
  }

  dropped(item: unknown): void {
    this.drop(item);
  }

  closed(failure: Failure | undefined): void {
    this.#closing = false;
    this.#meterWork();
    this.run.cleanedUp(failure);
  }

  protected ready(): boolean {
    return this.#reader?.holding === true;
  }

  protected shift(): unknown {
    return this.#reader?.shift();
  }

  protected override blocked(): boolean {
    return this.#offered && super.blocked();
  }

  protected override drained(): boolean {
    return this.#reader?.ended === true;
  }

  protected advance(): boolean {
    if (this.#pulls.size > 0 && this.#feed()) return true;
    if (this.ready() || this.#reader?.pulling || this.drained()) return false;
    this.#reading = true;
    this.#offered = false;
    this.#meterWork();
    this.#reader ??= new Reader({ [Symbol.asyncIterator]: () => this.#start() }, this);
    const arrived = this.#reader.read();
    this.#reading = false;
    if (arrived && !this.halted) this.#afterRead();
    this.#meterWork();
    return true;
  }

  protected abandon(reason: unknown): void {
    this.#dropInput();
    this.#inputFailure = { error: reason };
    this.#pulls.failAll(() => reason);
    this.#closing = this.#reader !== undefined;
    Context.abort(this.#context, reason);
    this.#reader?.close(reason, true);
  }

  #start(): AsyncIterator<unknown> {
    const items: AsyncIterableIterator<unknown> = {
      next: () => this.#pull(),
      return: () => {
        this.#stopInput();
        return Promise.resolve(ENDED);
      },
      [Symbol.asyncIterator]: () => items,
    };
    const transform = this.#transform;
    const output = transform(items, faceOf(this.#context));
    checkSource(`the result of the stage "${this.name}"`, output);
    return (
      (output as Partial<AsyncIterable<unknown>>)[Symbol.asyncIterator]?.() ??
      toAsync(output as Iterable<unknown>)
    );
  }

  #pull(): Promise<IteratorResult<unknown>> {
    this.meter.tick();
    const result = new Promise<IteratorResult<unknown>>((resolve, reject) => {
      listener(this.run, 'next', undefined, resolve as (result: unknown) => void, reject).join(this.#pulls);
    });
    // The generator may have stopped waiting for it by the time the run fails.
    result.catch(ignore);
    if (this.halted || this.inputEnded) this.#endPulls();
    this.#meterWork();
    if (!this.#reading) this.run.enter(() => this.wake());
    return result;
  }

  /** One step towards answering a pull. False when there is no input yet. */
  #feed(): boolean {
    if (this.#input !== NONE) {
      this.#pulls.first?.grant({ value: this.#input, done: false });
      this.#input = NONE;
    } else if (this.inputEnded) {
      this.#endPulls();
    } else {
      if (this.hasInput()) this.#input = this.pull();
      if (this.inputEnded) this.#inputFailure = this.ending;
      return this.#input !== NONE || this.inputEnded;
    }
    this.#meterWork();
    return true;
  }

  #endPulls(): void {
    const failure = this.#inputFailure;
    if (failure === undefined) this.#pulls.grantAll(ENDED);
    else this.#pulls.failAll(() => failure.error);
  }

  #stopInput(): void {
    this.#dropInput();
    this.closeInput();
    this.#pulls.grantAll(ENDED);
    this.#meterWork();
  }

  #dropInput(): void {
    const input = this.#input;
    this.#input = NONE;
    if (input !== NONE) this.drop(input);
  }

  #afterRead(): void {
    const reader = this.#reader as Reader;
    this.meter.tick();
    this.#offered = true;
    if (reader.ended) {
      this.ending = reader.failure;
      if (reader.failure !== undefined) this.meter.failed++;
      this.#stopInput();
    }
    this.#meterWork();
  }

  #meterWork(): void {
    const working = (this.#reading || this.#reader?.pulling === true) && this.#pulls.size === 0;
    if (working === this.meter.running > 0) return;
    if (working) {
      this.meter.begin();
      this.run.gate?.enter();
    } else {
      this.meter.end();
      this.run.gate?.leave();
    }
  }
}

async function* toAsync(items: Iterable<unknown>): AsyncGenerator {
  yield* items;
}
