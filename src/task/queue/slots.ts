// A TaskQueue's use of p-queue, which holds the backlog and decides which task gets a slot.
import PQueue, { type QueueAddOptions } from 'p-queue';
import { NOBODY } from '../../core/platform/async-context.js';
import { List, nodesOf } from '../../core/collections/list.js';
import type { Backlog } from './backlog.js';
import type { QueuedTask } from './queued-task.js';

export class Slots {
  limit: number;
  readonly #backlog: Backlog;
  readonly #queue: PQueue<never, QueueAddOptions & { entry: QueuedTask }>;
  /** Not a Set, whose discarded tables would keep finished tasks alive for the young collector. */
  readonly #holders = new List<QueuedTask>();
  #seated: QueuedTask | undefined;

  constructor(backlog: Backlog, limit: number) {
    this.limit = limit;
    this.#backlog = backlog;
    // p-queue calls it with `new`, which gives what it returns.
    const queueClass = function (): Backlog {
      return backlog;
    };
    this.#queue = new PQueue({ concurrency: limit, queueClass: queueClass as never });
  }

  get taken(): number {
    return this.#holders.size;
  }

  holders(): QueuedTask[] {
    return nodesOf(this.#holders);
  }

  add(entry: QueuedTask): void {
    // With an id, p-queue does not make one up.
    void this.#queue.add(() => this.#seat(entry), { id: '', entry });
  }

  setPriority(id: string | number, priority: number): void {
    this.#queue.setPriority(id as string, priority);
  }

  /** Gives the task that has got a slot, if any can. Its caller starts it, so no user code runs inside p-queue. */
  seatNext(): QueuedTask | undefined {
    while (!this.#backlog.round(this.#take) && this.#seated === undefined);
    const entry = this.#seated;
    this.#seated = undefined;
    return entry;
  }

  vacate(entry: QueuedTask): void {
    this.#holders.remove(entry);
    entry.vacate?.();
    entry.pass = entry.vacate = undefined;
  }

  // p-queue's promises last as long as their tasks, and would keep the store of whichever caller made room.
  readonly #take = (): void => NOBODY.runInAsyncScope(this.#setConcurrency, undefined);

  // p-queue learns of a free slot by `queueMicrotask`, which is after the task's caller has resumed, or never under
  // Jest's fake timers. So it is allowed one more for each that it has yet to learn of. Setting this makes it look.
  readonly #setConcurrency = (): void => {
    const concurrency = this.limit - this.#backlog.kept + (this.#queue.pending - this.taken);
    if (concurrency >= 1) this.#queue.concurrency = concurrency;
  };

  #seat(entry: QueuedTask): Promise<void> {
    this.#holders.push(entry);
    this.#seated = entry;
    return new Promise((resolve) => (entry.vacate = resolve));
  }
}
