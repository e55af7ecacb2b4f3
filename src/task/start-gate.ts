import { fresh, later, maySpin, soon } from '../core/breath.js';
import type { Owner } from '../core/seam.js';
import type { Waiter } from '../core/waiter.js';
import type { PauseGate } from '../sync/pause-gate.js';
import type { RateWindow } from '../sync/rate-window.js';

interface Client extends Owner {
  /** The gate may have opened. */
  retry(): void;
  /** The rate limiter will admit nothing more. */
  refused(error: unknown): void;
}

/**
 * Whether a queue's next task may start, as far as the pause, the rate limit and the event loop go.
 * It is asked before a task is chosen, so no task sits in a slot waiting, and priorities hold to the last moment.
 */
export class StartGate {
  readonly window: RateWindow | undefined;
  readonly pause: PauseGate | undefined;
  ignoresPause = false;
  readonly #client: Client;
  #reserved = false;
  #reserving: AbortController | undefined;
  #resumption: Waiter | undefined;
  #resting = false;

  constructor(client: Client, window: RateWindow | undefined, pause: PauseGate | undefined) {
    this.#client = client;
    this.window = window;
    this.pause = pause;
  }

  get paused(): boolean {
    return this.pause !== undefined && this.pause.requested && !this.ignoresPause;
  }

  get open(): boolean {
    return !this.paused && !this.#resting && (this.window === undefined || this.#reserved);
  }

  /** Whether a task could start without waiting for the pause or the rate. If so, its rate slot is kept for it. */
  tryOpen(): boolean {
    if (this.paused) return false;
    return this.window === undefined || (this.#reserved ||= this.window.tryReserve());
  }

  /** Sees to it that `retry` is called when the gate opens. */
  request(): void {
    if (this.tryOpen()) return;
    if (!this.paused) return this.#reserve(this.window as RateWindow);
    this.release();
    this.#resumption = this.pause?.onResume(() => soon(this.#client, 'run', () => this.#client.retry()));
  }

  /** No task could use the gate now, so it holds and waits for nothing. */
  release(): void {
    this.#resumption?.discard();
    this.#reserving?.abort();
    this.#resumption = this.#reserving = undefined;
    if (!this.#reserved) return;
    this.#reserved = false;
    this.window?.giveBack(1);
  }

  /** A task takes the open gate. */
  pass(): void {
    this.#reserved = false;
    if (this.#resting || fresh() || maySpin()) return;
    this.#resting = true;
    later(this.#client, 'run', () => {
      this.#resting = false;
      this.#client.retry();
    });
  }

  #reserve(window: RateWindow): void {
    if (this.#reserving !== undefined) return;
    const reserving = (this.#reserving = new AbortController());
    window.reserve({ signal: reserving.signal }).then(
      () => {
        if (this.#reserving !== reserving || this.#reserved) window.giveBack(1);
        else this.#reserved = true;
        if (this.#reserving === reserving) this.#reserving = undefined;
        this.#client.retry();
      },
      (error: unknown) => {
        if (this.#reserving !== reserving) return;
        this.#reserving = undefined;
        this.#client.refused(error);
      },
    );
  }
}
