import { type ActorContext, type ActorRef, controlOf } from 'millrace';
import { host, threadActor, threadPool, transfer } from 'millrace/threads';
import { typeOf } from './equal.js';

declare class Index {
  constructor(context?: ActorContext<Index>);
  size: number;
  load(bytes: Uint8Array): void;
  search(text: string, limit?: number): Promise<string[]>;
}

// These also compile with no platform's types, so both are declared here.
declare class Worker {
  postMessage(value: unknown, transfer?: readonly ArrayBuffer[]): void;
  terminate(): Promise<number>;
}
declare const controller: { signal: AbortSignal; abort(): void };

const spawn = () => new Worker();

await using index = threadActor<Index>(spawn, { concurrent: ['search'], maxRestarts: 1, startTimeout: 100 });
typeOf(index).is<ActorRef<Index>>(true);
typeOf(index.search).is<(text: string, limit?: number) => Promise<string[]>>(true);
typeOf(controlOf(index).tell.search('a')).is<Promise<void>>(true);
typeOf(controlOf(index).with(controller)).is<ActorRef<Index>>(true);
// @ts-expect-error a field is not exposed
typeOf(index.size);
// @ts-expect-error concurrent names methods
threadActor<Index>(spawn, { concurrent: ['size'] });
// @ts-expect-error a generator cannot leave its thread
threadActor<Index>(spawn, { stepwise: ['search'] });
// @ts-expect-error only a pool has threads
threadActor<Index>(spawn, { threads: 2 });
// @ts-expect-error a restart needs a new worker
threadActor<Index>(spawn());
// @ts-expect-error and needs it at once
threadActor<Index>(async () => spawn());

await using pool = threadPool<Index>(spawn, {
  threads: 2,
  restartOn: (error) => error instanceof RangeError,
});
typeOf(pool).is<ActorRef<Index>>(true);
// @ts-expect-error concurrent names methods
threadPool<Index>(spawn, { concurrent: ['missing'] });

const bytes = new Uint8Array(8);
typeOf(transfer(bytes, [bytes.buffer])).is<typeof bytes>(true);
await pool.load(transfer(bytes, [bytes.buffer]));
// @ts-expect-error only an object can be marked
transfer(1, []);

host(() => new Index());
host((context) => new Index(context));
host(async (context) => new Index(context));
host<Index>((context) => {
  typeOf(context.signal).is<AbortSignal>(true);
  typeOf(context.self.search('a')).is<Promise<string[]>>(true);
  return new Index(context);
});
// @ts-expect-error it takes a factory
host(new Index());
// @ts-expect-error which gives an object
host(() => 1);
