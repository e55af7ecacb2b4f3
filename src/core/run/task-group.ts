import type { Task } from './context.js';
import type { Job, JobListener } from './job.js';

/** The running tasks of one owner, such as a scope. The owner can abort them together, and learns when all have ended. */
export class TaskGroup {
  readonly #jobs = new Set<Job>();
  readonly #onEmpty: (() => void) | undefined;
  #resumeOwner: (() => void) | undefined;

  /** `onEmpty` is called each time that the last running task has ended. */
  constructor(onEmpty?: () => void) {
    this.#onEmpty = onEmpty;
  }

  get size(): number {
    return this.#jobs.size;
  }

  /** Runs `task` as `job`. `listener` gets the outcome while the task still counts as a member of the group. */
  spawn(job: Job, task: Task<unknown>, listener: JobListener): void {
    this.#jobs.add(job);
    job.launch(task, listener, () => {
      this.#jobs.delete(job);
      if (this.#jobs.size > 0) return;
      this.#resumeOwner?.();
      this.#onEmpty?.();
    });
  }

  /** Resolves once no task is running. Only the owner may wait for this, and only once at a time. */
  async whenEmpty(): Promise<void> {
    while (this.#jobs.size > 0) await new Promise<void>((resolve) => (this.#resumeOwner = resolve));
    this.#resumeOwner = undefined;
  }

  abort(reason: unknown): void {
    for (const job of this.#jobs) job.abort(reason);
  }
}
