import { actor, type ActorContext, ActorMap, type ActorRef, supervise } from 'millrace';

/** An object that does whatever its caller says, with its context. */
export class Puppet {
  readonly #context: ActorContext<Puppet>;
  readonly #disposed: () => void;

  constructor(context: ActorContext<Puppet>, log: string[] = [], name = '') {
    this.#context = context;
    this.#disposed = () => log.push(`${name} disposed`.trim());
  }

  run(task: (context: ActorContext<Puppet>) => any): any {
    return task(this.#context);
  }

  /** Does the same as `run`. A test lists this method under `concurrent` or `stepwise`. */
  other(task: (context: ActorContext<Puppet>) => any): any {
    return task(this.#context);
  }

  [Symbol.dispose]() {
    this.#disposed();
  }
}

type Make = (factory: (context: ActorContext<Puppet>) => Puppet, options?) => ActorRef<Puppet>;

export const KINDS: Record<string, Make> = {
  actor,
  supervise,
  ActorMap: (factory, options) => new ActorMap((_, context) => factory(context), options).get('key'),
};
