// An actor's work outside the turn: spawned tasks, and the calls of its `concurrent` methods.
import { Context } from '../core/run/context.js';
import type { Job, JobListener } from '../core/run/job.js';
import type { Resource } from '../core/wait/resource.js';

/** The job outside the turn whose code is on the stack. */
let onStack: { readonly actor: Resource; readonly context: Context } | undefined;

/** Runs `action`, in which the `call` of `actor`'s context is `context`. */
export function asCall<R>(actor: Resource, context: Context, action: () => R): R {
  const outer = onStack;
  onStack = { actor, context };
  try {
    return action();
  } finally {
    onStack = outer;
  }
}

export function callOnStack(actor: Resource): Context | undefined {
  return onStack?.actor === actor ? onStack.context : undefined;
}

/** The running jobs of one kind. It owns them in place of the actor, or the deadlock detector would take each for a turn. */
export class Background implements Resource {
  readonly label: string;
  readonly parent: Resource;
  readonly jobs = new Set<Job>();
  #onEmpty: (() => void) | undefined;

  constructor(actor: Resource) {
    this.label = actor.label;
    this.parent = actor;
  }

  describe(): string {
    return this.parent.describe?.() ?? '';
  }

  /** `listener` hears the outcome while the job still counts as running. */
  run(job: Job, body: (context: Context) => unknown, listener: JobListener): void {
    const end = (hear: (outcome: unknown) => void) => (outcome: unknown) => {
      hear(outcome);
      job.end();
      this.jobs.delete(job);
      this.ended();
    };
    this.jobs.add(job);
    job.perform((_, context) => asCall(this.parent, context, () => body(context)), undefined, {
      returned: end(listener.returned),
      threw: end(listener.threw),
    });
  }

  abort(reason: unknown): void {
    for (const job of this.jobs) Context.abort(job.context, reason);
  }

  /** One caller at a time. */
  async emptied(): Promise<void> {
    while (this.jobs.size > 0) await new Promise<void>((resolve) => (this.#onEmpty = resolve));
    this.#onEmpty = undefined;
  }

  protected ended(): void {
    if (this.jobs.size === 0) this.#onEmpty?.();
  }
}
