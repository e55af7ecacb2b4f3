import { abortError } from '../core/failure.js';
import { Stage } from './stage.js';

/** A stage that takes its input from the one before it, and works in steps. */
export abstract class FedStage extends Stage {
  declare readonly upstream: Stage;
  /** Whether the next stage has asked for an item in vain. Otherwise it has no room, and will ask when it has. */
  #asked = false;

  /** Whether `shift` has an item. */
  protected abstract ready(): boolean;
  protected abstract shift(): unknown;
  /** Does one step of work. False when there is none to do. */
  protected abstract advance(): boolean;

  /** False when `advance` is sure to do nothing. */
  protected hasRoom(): boolean {
    return true;
  }

  poll(): boolean {
    this.stale = true;
    return this.ready() || !this.#runsDry();
  }

  take(): unknown {
    this.meter.emitted++;
    return this.shift();
  }

  wake(): void {
    if (this.#asked || this.hasRoom()) this.#goOn();
  }

  override refill(): void {
    if (!this.stale) return;
    this.stale = false;
    while (this.hasRoom() && this.#step());
    if (this.upstream.stale) this.upstream.refill();
  }

  protected blocked(): boolean {
    return this.ready();
  }

  /** Ends the stages before this one, which needs nothing more from them. */
  protected closeInput(): void {
    this.inputEnded = true;
    this.upstream.halt(abortError(`the stage "${this.name}" needs no more items`));
  }

  /** Whether there is an input for `pull`. */
  protected hasInput(): boolean {
    if (this.inputEnded) return false;
    if (this.upstream.poll()) return true;
    this.#noteEnd();
    return false;
  }

  /** Only straight after `hasInput` said yes. */
  protected pull(): unknown {
    this.meter.received++;
    return this.upstream.take();
  }

  #step(): boolean {
    return !this.halted && this.run.mayWork() && this.advance();
  }

  /** Works until there is an item. If none comes, the next stage is woken when one does. */
  #runsDry(): boolean {
    while (this.hasRoom() && this.#step()) if (this.ready()) return false;
    this.#asked = true;
    return true;
  }

  #goOn(): void {
    this.run.depth++;
    if (this.#asked) this.#answer();
    this.stale = true;
    this.refill();
    this.run.depth--;
  }

  #answer(): void {
    while (!this.ready() && this.hasRoom() && this.#step());
    this.#asked = !this.ready() && !this.finished;
    if (!this.#asked) this.downstream?.wake();
  }

  #noteEnd(): void {
    if (!this.upstream.finished) return;
    this.inputEnded = true;
    this.ending = this.upstream.ending;
  }
}
