// Wraps one `Worker` from its start to its exit, and hides the differences between runtimes.
// Invariant: the `exited` event comes exactly once, after every message that can still be read.
import { wrongType } from '../../core/arguments.js';
import { RESOLVED } from '../../core/schedule/time-slice.js';
import type { Failure } from '../../core/failure.js';
import { type FromThread, HELLO, type Hello, type ToThread } from '../wire/messages.js';
import { drain, listen, type PortLike, post, multiplex } from '../wire/ports.js';

/**
 * A `Worker` from `node:worker_threads` or from the web platform.
 *
 * This type lists only the methods that both kinds have, but millrace needs a real worker. On Deno, use
 * `node:worker_threads`: Deno's web `Worker` keeps the process alive, and cannot be terminated in an endless
 * loop.
 */
export interface WorkerLike {
  /** Sends a message to the worker. */
  postMessage(...args: never[]): unknown;
  /** Ends the worker's thread. */
  terminate(): unknown;
}

export interface WorkerEvents {
  /** The worker has called `host`. */
  greeted(): void;
  received(message: FromThread): void;
  /** A message could not be read. Returns whether the worker can go on. */
  unreadable(error: unknown): boolean;
  /** `failure` says why the worker exited. It is undefined if we terminated a healthy worker. */
  exited(failure: Failure | undefined): void;
}

const used = new WeakSet<object>();

export class WorkerHandle {
  readonly #worker: WorkerLike & PortLike;
  readonly #events: WorkerEvents;
  #port: PortLike | undefined;
  #failure: Failure | undefined;
  #state: 'alive' | 'terminating' | 'exited' = 'alive';
  #keepsAlive = true;

  constructor(worker: WorkerLike, events: WorkerEvents) {
    if (typeof worker?.terminate !== 'function') throw wrongType('the result of spawn', 'a Worker', worker);
    if (used.has(worker))
      throw new TypeError('spawn must make a new Worker each time, got one that it gave before');
    used.add(worker);
    const target = worker as WorkerLike & PortLike;
    this.#worker = target;
    this.#events = events;
    listen(
      target,
      (message: Partial<Hello> | undefined) =>
        message?.[HELLO] && this.#greet((message.port as PortLike | undefined) ?? multiplex(target)),
      () => {},
    );
    if (target.on !== undefined) {
      target.on('error', (error: unknown) => {
        this.#failure ??= { error };
      });
      target.on('exit', (code: number) => this.#exit(code));
    } else {
      target.addEventListener?.(
        'error',
        (event: { error?: unknown; message?: string; preventDefault(): void }) => {
          event.preventDefault();
          this.#fail(
            event.error ?? new Error(event.message ?? 'its file could not be fetched, or is not a module'),
          );
        },
      );
      // Only Bun tells us when a web worker closes.
      target.addEventListener?.('close', (event: { code: number }) => this.#exit(event.code));
    }
    this.keepAlive(false);
  }

  post(message: ToThread, transfers?: readonly object[]): void {
    if (this.#port !== undefined) post(this.#port, message, transfers);
  }

  /**
   * Sets whether the process stays alive for this worker. We ref the worker and not its port, because the port closes
   * before the exit is reported.
   */
  keepAlive(wanted: boolean): void {
    if (wanted === this.#keepsAlive || this.#state !== 'alive') return;
    this.#keepsAlive = wanted;
    if (wanted) this.#worker.ref?.();
    else this.#worker.unref?.();
  }

  terminate(): void {
    if (this.#state !== 'alive') return;
    this.keepAlive(true);
    this.#state = 'terminating';
    const exited = (): void => this.#exit(0);
    void RESOLVED.then(() => this.#worker.terminate()).then(exited, exited);
  }

  #greet(port: PortLike): void {
    if (this.#port !== undefined || this.#state !== 'alive') return port.close?.();
    this.#port = port;
    listen(port, this.#onMessage, (error) => this.#events.unreadable(error) || this.#fail(error));
    port.unref?.();
    this.#events.greeted();
  }

  readonly #onMessage = (message: FromThread): void => {
    if (this.#state !== 'exited') this.#events.received(message);
  };

  #fail(error: unknown): void {
    if (this.#state === 'alive') this.#failure ??= { error };
    this.terminate();
  }

  #exit(code: number): void {
    if (this.#state === 'exited') return;
    const byItself = this.#state === 'alive';
    this.#state = 'terminating';
    if (this.#port !== undefined) drain(this.#port, this.#onMessage);
    this.#state = 'exited';
    this.#port?.close?.();
    const early = this.#port === undefined ? ' without calling host' : '';
    this.#events.exited(
      this.#failure ?? (byItself ? { error: new Error(`it exited with code ${code}${early}`) } : undefined),
    );
  }
}
