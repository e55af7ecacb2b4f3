// Works out which task is running, so that each row of a timeline goes in the right column.
//
// `t.spawn`, `t.process` and a named actor give a task a name. Any other task has to be inferred. A task waits for one
// thing at a time, so if a second wait begins in the same async context, we take that wait to belong to a new task.
import type { AsyncLocalStorage } from 'node:async_hooks';
import { asyncHooks } from '#builtins';
import type { SimulatedProcess } from '../run/processes.js';

export interface TimelineTask {
  readonly name: string | undefined;
  /** Tasks are numbered in the order in which they appear. The scenario itself is 0. */
  readonly number: number;
  /** How many waits the task has in progress. */
  waits: number;
}

function createStorage(): AsyncLocalStorage<TimelineTask | undefined> | undefined {
  const storage =
    asyncHooks?.AsyncLocalStorage && new asyncHooks.AsyncLocalStorage<TimelineTask | undefined>();
  try {
    storage?.run(undefined, () => storage.enterWith(undefined));
    return storage;
  } catch {
    // workerd has no `enterWith`.
    return undefined;
  }
}

export class Tasks {
  /** The spawned tasks that have not ended, each with its process. This stays empty unless the run is known to hang. */
  readonly #unfinished = new Map<TimelineTask, SimulatedProcess | undefined>();
  readonly #willHang: boolean;
  readonly #byName = new Map<string, TimelineTask>();
  #storage = createStorage();
  /** Without an `AsyncLocalStorage`, whatever follows a step is taken to belong to that step's task. */
  #latest: TimelineTask = { name: undefined, number: 0, waits: 0 };
  #count = 0;

  constructor(willHang: boolean) {
    this.#willHang = willHang;
  }

  get current(): TimelineTask {
    return this.#storage?.getStore() ?? this.#latest;
  }

  /** The names of the spawned tasks and processes that have neither ended nor crashed. */
  get unfinished(): string[] {
    return [...this.#unfinished].flatMap(([{ name }, process]) => (process?.hasCrashed ? [] : (name ?? [])));
  }

  start<T>(scenario: () => T): T {
    return this.run(this.#latest, scenario);
  }

  /** The task that stands for everything with this name, such as all the calls that an actor handles. */
  named(name: string): TimelineTask {
    const task = this.#byName.get(name) ?? this.#create(name);
    this.#byName.set(name, task);
    return task;
  }

  spawn<T>(
    name: string,
    action: () => T | PromiseLike<T>,
    process: SimulatedProcess | undefined,
  ): Promise<T> {
    const task = this.#create(name);
    const result = Promise.resolve(this.run(task, action));
    // Attaching a handler to a promise marks its rejection as handled, which could hide the failure that we are
    // describing. A run that hangs had no unhandled rejection, so we attach the handler only in such a run.
    if (this.#willHang) {
      const finish = (): boolean => this.#unfinished.delete(task);
      this.#unfinished.set(task, process);
      void result.then(finish, finish);
    }
    return result;
  }

  run<T>(task: TimelineTask, action: () => T): T {
    const outer = this.#latest;
    this.#latest = task;
    try {
      return this.#storage === undefined ? action() : this.#storage.run(task, action);
    } finally {
      this.#latest = outer;
    }
  }

  /** Returns the task to which a new wait belongs. The caller must decrement that task's `waits` when the wait ends. */
  beginWait(): TimelineTask {
    let task = this.current;
    if (task.name === undefined && task.waits > 0) {
      task = this.#create(undefined);
      this.#latest = task;
      this.#storage?.enterWith(task);
    }
    task.waits++;
    return task;
  }

  resumed(task: TimelineTask): void {
    this.#latest = task;
  }

  close(): void {
    this.#storage?.disable();
    this.#storage = undefined;
  }

  #create(name: string | undefined): TimelineTask {
    return { name, number: ++this.#count, waits: 0 };
  }
}
