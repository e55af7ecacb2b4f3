import { callSite, captureStack } from '../call-site.js';
import type { Job } from '../run/job.js';
import { glance } from '../schedule/now.js';
import type { Observer } from '../hooks.js';
import { callName, type Resource, stateOf } from './resource.js';
import type { Waiter } from './waiter.js';

const MOST_HOLDERS_SHOWN = 10;

/** A call, with where it was made and by whose function. */
interface Origin {
  readonly operation: string;
  readonly stack: Error | undefined;
  readonly caller: string;
  readonly since: number;
}

/** The waits in progress, oldest first, and who holds what they wait for. */
export class WaitLog implements Observer {
  readonly waits = new Map<Waiter, Origin>();
  readonly #origins = new WeakMap<Job, Origin>();
  /** By job or permit. */
  readonly #holds = new WeakMap<Resource, Map<object, Origin>>();
  readonly #lenders = new WeakMap<object, Resource>();
  readonly #callerNow: () => string | undefined;
  readonly #wantsSite: () => boolean;
  readonly #started = new WeakSet<Job>();

  /** `callerNow` names whose function is running. */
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
    const owner = this.#lenders.get(holder);
    if (owner !== undefined) this.#holds.get(owner)?.delete(holder);
  }

  /** Whether the caller waits only for its own function to return. */
  isRunning({ job, resource }: Waiter): boolean {
    return job !== undefined && !resource.isDetached && this.#started.has(job);
  }

  siteOf(waiter: Waiter): string {
    return callSite(this.waits.get(waiter)?.stack);
  }

  /** Two indented lines: the call with its state and age, then its call site. */
  describe(waiter: Waiter): string {
    return spell(
      `${callName(waiter.resource, waiter.operation)}${stateOf(waiter.resource)}`,
      this.waits.get(waiter) as Origin,
    );
  }

  /** The same for each holder of what a wait is queued for, under a heading. */
  describeHolders(): string[] {
    const queued = [...this.waits.keys()].filter(({ queue }) => queue !== undefined);
    const lines = [...new Set(queued.map(({ resource: owner }) => owner))].flatMap((owner) => {
      const holds = [...(this.#holds.get(owner)?.values() ?? [])];
      const shown = holds
        .slice(0, MOST_HOLDERS_SHOWN)
        .map((hold) => spell(`${owner.label} is held by ${hold.operation}`, hold));
      return holds.length > shown.length ? [...shown, `  and by ${holds.length - shown.length} more`] : shown;
    });
    return lines.length > 0 ? ['Holders:', ...lines] : [];
  }

  #originOf(operation: string): Origin {
    const caller = this.#callerNow();
    const stack = this.#wantsSite() ? captureStack() : undefined;
    return { operation, stack, caller: caller === undefined ? '' : `, from ${caller}`, since: glance() };
  }

  #hold(holder: object, resource: Resource, origin: Origin): void {
    const holds = this.#holds.get(resource) ?? new Map<object, Origin>();
    this.#holds.set(resource, holds.set(holder, { ...origin, since: glance() }));
    this.#lenders.set(holder, resource);
  }
}

function spell(call: string, { since, caller, stack }: Origin): string {
  return `  ${call}, for ${Math.round(glance() - since)} ms${caller}\n    at ${callSite(stack)}`;
}
