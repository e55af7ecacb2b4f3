// The simulated processes of a run, and what a crash does to millrace's waits and jobs. The scheduler drops the steps.
//
// Code belongs to the process in whose async context it runs. Invariants, once a process has crashed:
// - None of its waiters is pending, or in a queue. So its callers never resume, and take no item or permit.
// - No job starts in its context, and no job of its own is aborted, because an abort would run its listeners.
import type { AsyncLocalStorage } from 'node:async_hooks';
import { asyncHooks } from '#builtins';
import { codedError } from '../../core/errors.js';
import { abortError, ignore } from '../../core/failure.js';
import type { Observer } from '../../core/hooks.js';
import type { Job } from '../../core/run/job.js';
import type { WaitLog } from '../../core/wait/wait-log.js';
import type { Waiter } from '../../core/wait/waiter.js';

export interface SimulatedProcess {
  /** The processes that this process started. They crash with it. */
  readonly children: SimulatedProcess[];
  readonly waiters: Set<Waiter>;
  readonly onCrash: () => void;
  hasCrashed: boolean;
}

/**
 * Returns a promise for code that must never resume. We create a new promise each time, so that the waiting code can be
 * garbage collected.
 */
export function never(): Promise<never> {
  return new Promise(ignore);
}

export class Processes implements Observer {
  readonly #log: WaitLog;
  readonly #owners = new WeakMap<Waiter, SimulatedProcess>();
  /** On Node 20 an `AsyncLocalStorage` slows every promise down, so only a run that starts a process gets one. */
  #storage: AsyncLocalStorage<SimulatedProcess | undefined> | undefined;

  constructor(log: WaitLog) {
    this.#log = log;
  }

  /** The process whose code is running. The scenario's own code belongs to none. */
  get current(): SimulatedProcess | undefined {
    return this.#storage?.getStore();
  }

  ownerOf(waiter: Waiter): SimulatedProcess | undefined {
    return this.#owners.get(waiter);
  }

  create(onCrash: () => void): SimulatedProcess {
    if (asyncHooks?.AsyncLocalStorage === undefined)
      throw codedError('ERR_EXPLORE', 't.process needs AsyncLocalStorage, which this runtime does not have');
    this.#storage ??= new asyncHooks.AsyncLocalStorage();
    const process = { children: [], waiters: new Set<Waiter>(), onCrash, hasCrashed: false };
    this.current?.children.push(process);
    return process;
  }

  runIn<T>(process: SimulatedProcess | undefined, action: () => T): T {
    return this.#storage === undefined ? action() : this.#storage.run(process, action);
  }

  crash(process: SimulatedProcess): void {
    if (process.hasCrashed) return;
    process.hasCrashed = true;
    this.#removeWaiters([...process.waiters]);
    process.waiters.clear();
    process.onCrash();
    for (const child of process.children) this.crash(child);
  }

  /** Records that `waiter` belongs to the current process. */
  adopt(waiter: Waiter): void {
    const process = this.current;
    if (process === undefined) return;
    this.#owners.set(waiter, process);
    process.waiters.add(waiter);
  }

  parked(waiter: Waiter): void {
    // A crash cannot stop a microtask that is already queued, so a crashed process may get as far as its next wait.
    if (this.current?.hasCrashed) this.#removeWaiters([waiter]);
    else this.adopt(waiter);
  }

  settled(waiter: Waiter): void {
    this.#owners.get(waiter)?.waiters.delete(waiter);
  }

  started(_job: Job, invoke: () => unknown): unknown {
    return this.current?.hasCrashed ? never() : invoke();
  }

  isCrashed(job: Job): boolean {
    if (this.#storage === undefined) return false;
    return job.caller.runInAsyncScope(() => this.current?.hasCrashed === true, undefined);
  }

  close(): void {
    this.#storage?.disable();
    this.#storage = undefined;
  }

  #removeWaiters(waiters: readonly Waiter[]): void {
    const queued = waiters.filter(({ queue }) => queue !== undefined);
    for (const waiter of waiters) {
      waiter.discard();
      this.#log.settled(waiter);
    }
    // A resource may be shared with a live process, whose waiters can now be served. We tell the resources only after all
    // the crashed waiters have gone, so that none of those is served instead.
    for (const waiter of queued) waiter.resource.withdrawn?.(waiter, abortError('the process crashed'));
  }
}
