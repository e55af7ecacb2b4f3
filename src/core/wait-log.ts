import { callSite, captureStack } from './call-site.js';
import { now } from './now.js';
import type { Observer } from './seam.js';
import { callName, stateOf, type Waiter } from './waiter.js';

/** The waits in progress, oldest first, with where and when each began. */
export class WaitLog implements Observer {
  readonly waits = new Map<Waiter, { readonly stack: Error | undefined; readonly since: number }>();
  readonly #withSites: boolean;

  constructor(withSites: boolean) {
    this.#withSites = withSites;
  }

  parked(waiter: Waiter): void {
    this.waits.set(waiter, { stack: this.#withSites ? captureStack() : undefined, since: now() });
  }

  settled(waiter: Waiter): void {
    this.waits.delete(waiter);
  }

  siteOf(waiter: Waiter): string {
    return callSite(this.waits.get(waiter)?.stack);
  }

  /** Two indented lines: the call with its state and age, then its call site. */
  describe(waiter: Waiter, caller = ''): string {
    const age = Math.round(now() - (this.waits.get(waiter)?.since ?? now()));
    const call = `${callName(waiter.owner, waiter.verb)}${stateOf(waiter.owner)}`;
    return `  ${call}, for ${age} ms${caller}\n    at ${this.siteOf(waiter)}`;
  }
}
