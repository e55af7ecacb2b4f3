// Tells which task is running. One that `t.spawn` did not name is inferred: a task waits for one thing at a time, so a
// second wait in its context is another task's.
import type { AsyncLocalStorage } from 'node:async_hooks';
import { asyncHooks } from '#builtins';

/** One task, as the timeline has it. */
export interface Column {
  readonly name: string | undefined;
  /** Counts from the scenario's own, which is 0. */
  readonly number: number;
  waits: number;
}

function createStorage(): AsyncLocalStorage<Column | undefined> | undefined {
  const storage = asyncHooks?.AsyncLocalStorage && new asyncHooks.AsyncLocalStorage<Column | undefined>();
  try {
    storage?.run(undefined, () => storage.enterWith(undefined));
    return storage;
  } catch {
    // workerd has no `enterWith`.
    return undefined;
  }
}

export class Tasks {
  #storage = createStorage();
  /** With no AsyncLocalStorage, whatever follows a step is put down to that step's task. */
  #latest: Column = { name: undefined, number: 0, waits: 0 };
  #count = 0;

  get current(): Column {
    return this.#storage?.getStore() ?? this.#latest;
  }

  start<T>(scenario: () => T): T {
    return this.run(this.#latest, scenario);
  }

  spawn<T>(name: string, task: () => T): T {
    return this.run({ name, number: ++this.#count, waits: 0 }, task);
  }

  run<T>(task: Column, action: () => T): T {
    const outer = this.#latest;
    this.#latest = task;
    try {
      return this.#storage === undefined ? action() : this.#storage.run(task, action);
    } finally {
      this.#latest = outer;
    }
  }

  /** A wait begins. Gives the task whose it is, which must count it off when it ends. */
  claim(): Column {
    let task = this.current;
    if (task.name === undefined && task.waits > 0) {
      this.#latest = task = { name: undefined, number: ++this.#count, waits: 0 };
      this.#storage?.enterWith(task);
    }
    task.waits++;
    return task;
  }

  resumed(task: Column): void {
    this.#latest = task;
  }

  close(): void {
    this.#storage?.disable();
    this.#storage = undefined;
  }
}
