// Finds the pipelines that were built and never run. A pipeline does nothing until it is given an end such as `forEach`,
// so a program that forgets the end exits with no error and with none of its work done.
import { plural } from '../core/arguments.js';
import { callSite, captureStack } from '../core/call-site.js';
import type { PipelineObserver } from '../core/hooks.js';

export class UnusedPipelines implements PipelineObserver {
  /** The stack of the call that built each pipeline. */
  readonly #stacks = new WeakMap<object, Error>();
  /**
   * The stacks of the pipelines that have been neither run nor given another stage. We keep the stacks and not the
   * pipelines, so that the pipelines can be garbage collected.
   */
  readonly #unused = new Set<Error>();

  built(pipeline: object): void {
    const stack = captureStack();
    this.#stacks.set(pipeline, stack);
    this.#unused.add(stack);
  }

  used(pipeline: object): void {
    const stack = this.#stacks.get(pipeline);
    if (stack !== undefined) this.#unused.delete(stack);
  }

  /** Returns the report, or `undefined` if every pipeline was run. Each line of the user's code is listed once. */
  describe(): string | undefined {
    const count = this.#unused.size;
    if (count === 0) return undefined;
    const sites = new Set([...this.#unused].map((stack) => `    at ${callSite(stack)}`));
    const title = `${plural(count, 'pipeline')} ${count === 1 ? 'was' : 'were'} built and never run.`;
    return [`${title} A pipeline needs an end, such as forEach or toArray:`, ...sites].join('\n');
  }
}
