import { ActiveObject, Channel, pipeline, type Receiver, Semaphore, type Sender } from 'millrace';
import { typeOf } from './equal.js';

const channel = new Channel<number>();
const sender: Sender<number> = channel;
const receiver: Receiver<number> = channel;
typeOf(await receiver.receive()).is<number>(true);
// @ts-expect-error a sender cannot receive
await sender.receive();
// @ts-expect-error the item has the wrong type
await sender.send('1');

const semaphore = new Semaphore(1);
typeOf(semaphore.run(() => 1)).is<Promise<number>>(true);
typeOf(semaphore.run(async ({ signal }) => signal.aborted)).is<Promise<boolean>>(true);
export function generic<T>(task: () => T): Promise<T> {
  return semaphore.run(task);
}

await using object = new ActiveObject(async (text: string) => text.length);
typeOf(object.ask('', { signal: undefined, timeout: undefined })).is<Promise<number>>(true);

const batches = pipeline(receiver)
  .map(async (n) => (n > 0 ? `${n}` : undefined))
  .filter((text) => text !== undefined)
  .batch({ size: 2 });
typeOf(batches.toArray()).is<Promise<string[][]>>(true);
typeOf(pipeline([Promise.resolve(1)]).toArray()).is<Promise<number[]>>(true);
