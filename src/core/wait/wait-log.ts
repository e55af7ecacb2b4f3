import { callSite, captureStack } from '../call-site.js';
import type { Observer } from '../hooks.js';
import type { Job } from '../run/job.js';
import { glance } from '../schedule/now.js';
import { callName, type Resource, stateOf } from './resource.js';
import type { Waiter } from './waiter.js';

const MOST_HOLDERS_SHOWN = 10;

/** Where and when a call was made. `caller` is a phrase that names the actor or queue whose function made the call. */
interface CallOrigin {
  readonly operation: string;
  readonly stack: Error | undefined;
  readonly caller: string;
  readonly since: number;
}

/**
 * Records the waits in progress, oldest first, and who holds the things that they wait for. `dump()` and the reports
 * of `explore` are written from this log.
 */
export class WaitLog implements Observer {
  readonly waits = new Map<Waiter, CallOrigin>();
  readonly #origins = new WeakMap<Job, CallOrigin>();
  /** For each resource, the jobs and permits that hold it. */
  readonly #holds = new WeakMap<Resource, Map<object, CallOrigin>>();
  readonly #heldResources = new WeakMap<object, Resource>();
  readonly #callerNow: () => string | undefined;
  readonly #wantsSite: () => boolean;
  readonly #started = new WeakSet<Job>();

  /**
   * `wantsSite` says whether to capture a stack for a call, which is slow. `callerNow` returns the label of the object
   * whose function is running.
   */
  constructor(wantsSite: () => boolean, callerNow: () => string | undefined) {
    this.#callerNow = callerNow;
    this.#wantsSite = wantsSite;
  }

  parked(waiter: Waiter): void {
    const origin = this.#originOf(waiter.operation);
    this.waits.set(waiter, origin);
    if (waiter.job !== undefined && !waiter.resource.isDetached) this.#origins.set(waiter.job, origin);
  }

  settled(waiter: Waiter): void {
    this.waits.delete(waiter);
  }

  started(job: Job, invoke: () => unknown): unknown {
    const origin = this.#origins.get(job) ?? { operation: 'a task', stack: undefined, caller: '', since: 0 };
    this.#started.add(job);
    if (job.weight > 0) this.#hold(job, job.resource, origin);
    return invoke();
  }

  ended(job: Job): void {
    this.released(job);
  }

  acquired(permit: object, resource: Resource, waiter: Waiter | undefined): void {
    this.#hold(permit, resource, (waiter && this.waits.get(waiter)) ?? this.#originOf('acquire'));
  }

  released(holder: object): void {
    const resource = this.#heldResources.get(holder);
    if (resource !== undefined) this.#holds.get(resource)?.delete(holder);
  }

  /** Whether the caller's own function has started, so that the caller is no longer queued. */
  isRunning({ job, resource }: Waiter): boolean {
    return job !== undefined && !resource.isDetached && this.#started.has(job);
  }

  siteOf(waiter: Waiter): string {
    return callSite(this.waits.get(waiter)?.stack);
  }

  /** Describes a wait in two lines: the call with the resource's state and the time waited, and then the call site. */
  describe(waiter: Waiter): string {
    return formatCall(
      `${callName(waiter.resource, waiter.operation)}${stateOf(waiter.resource)}`,
      this.waits.get(waiter) as CallOrigin,
    );
  }

  /** Describes, in the same form and under a heading, who holds each resource that has a queue of waiters. */
  describeHolders(): string[] {
    const queued = [...this.waits.keys()].filter(({ queue }) => queue !== undefined);
    const lines = [...new Set(queued.map(({ resource }) => resource))].flatMap((resource) => {
      const holds = [...(this.#holds.get(resource)?.values() ?? [])];
      const shown = holds
        .slice(0, MOST_HOLDERS_SHOWN)
        .map((hold) => formatCall(`${resource.label} is held by ${hold.operation}`, hold));
      return holds.length > shown.length ? [...shown, `  and by ${holds.length - shown.length} more`] : shown;
    });
    return lines.length > 0 ? ['Holders:', ...lines] : [];
  }

  #originOf(operation: string): CallOrigin {
    const caller = this.#callerNow();
    const stack = this.#wantsSite() ? captureStack() : undefined;
    return { operation, stack, caller: caller === undefined ? '' : `, from ${caller}`, since: glance() };
  }

  #hold(holder: object, resource: Resource, origin: CallOrigin): void {
    const holds = this.#holds.get(resource) ?? new Map<object, CallOrigin>();
    this.#holds.set(resource, holds.set(holder, { ...origin, since: glance() }));
    this.#heldResources.set(holder, resource);
  }
}

function formatCall(call: string, { since, caller, stack }: CallOrigin): string {
  return `  ${call}, for ${Math.round(glance() - since)} ms${caller}\n    at ${callSite(stack)}`;
}
