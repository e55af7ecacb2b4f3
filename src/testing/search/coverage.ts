// Counts what the runs of an exploration have reached. An exploration that tested nothing must not pass.
import { plural } from '../../core/arguments.js';
import { codedError } from '../../core/errors.js';
import type { Failure } from '../../core/failure.js';
import type { ScenarioRun } from '../run/run.js';

interface Summary {
  runs: number;
  reached: Record<string, number>;
}

export class Coverage {
  #runs = 0;
  #skippedRuns = 0;
  #skipped: Failure | undefined;
  /** For each label of `t.sometimes`, the number of runs in which its condition was true. */
  readonly #reached = new Map<string, number>();

  get summary(): Summary {
    return { runs: this.#runs, reached: Object.fromEntries(this.#reached) };
  }

  record({ skipped, registrations }: ScenarioRun): void {
    this.#runs++;
    if (skipped !== undefined) {
      this.#skippedRuns++;
      this.#skipped = skipped;
      return;
    }
    for (const [label, isReached] of registrations.labels)
      this.#reached.set(label, (this.#reached.get(label) ?? 0) + Number(isReached));
  }

  /** Calls the user's `onSummary`, and waits for it. If the search has found a failure, no error here may hide that. */
  async report(onSummary: ((summary: Summary) => unknown) | undefined, hasFailure: boolean): Promise<void> {
    try {
      await onSummary?.(this.summary);
    } catch (error) {
      if (!hasFailure) throw error;
    }
  }

  /** If `fc.pre` refused every run, the input is at fault. Its error is rethrown, so that fast-check skips the input. */
  throwIfAllSkipped(): void {
    if (this.#skipped !== undefined && this.#skippedRuns === this.#runs) throw this.#skipped.error;
  }

  throwIfNotReached(functionName: string): void {
    const missed = [...this.#reached].filter(([, runs]) => runs === 0).map(([label]) => `"${label}"`);
    if (missed.length === 0) return;
    throw codedError(
      'ERR_NOT_REACHED',
      `${functionName} found no failure in ${plural(this.#runs, 'run')}, but no run reached ${missed.join(' or ')}. Allow more runs, or change the scenario so that it can get there`,
    );
  }
}
