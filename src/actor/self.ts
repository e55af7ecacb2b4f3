import { rejected } from '../core/schedule/time-slice.js';
import { extend } from '../core/extend.js';
import type { WaitOptions } from '../core/options.js';
import type { Stopping } from './cycles.js';
import type { Life } from './life.js';
import type { ActorStats } from './options.js';
import type { Endpoint } from './ref.js';
import type { MethodCall } from './target.js';

/**
 * Where a context's `self` goes. An object's end waits for its tasks and children, and a call of theirs would wait for
 * the next object. So until that end is over, it refuses calls.
 */
export class SelfEndpoint implements Endpoint {
  readonly #life: Life;
  readonly #outer: Endpoint;

  constructor(life: Life) {
    this.#life = life;
    this.#outer = life.actor.endpoint();
  }

  get shutdown(): Endpoint['shutdown'] {
    return this.#outer.shutdown;
  }

  ask(call: MethodCall, options: WaitOptions | undefined): Promise<unknown> {
    return this.#refusal('ask') ?? this.#outer.ask(extend(call, { from: this.#life }), options);
  }

  tell(call: MethodCall, options: WaitOptions | undefined): Promise<void> {
    return this.#refusal('tell') ?? this.#outer.tell(extend(call, { from: this.#life }), options);
  }

  current(): Stopping | undefined {
    return this.#outer.current?.();
  }

  stats(): ActorStats {
    return this.#outer.stats();
  }

  #refusal(operation: string): Promise<never> | undefined {
    const life = this.#life;
    const { actor, phase } = life;
    if (phase === 'ended' || (phase === 'alive' && !actor.stopping) || !life.hasDependants) return undefined;
    return rejected(actor, operation, life.endedError(operation));
  }
}
