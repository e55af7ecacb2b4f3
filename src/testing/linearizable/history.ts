// Decides whether the results of a concurrent run are linearizable, by Wing and Gong's search. It tries each call that
// could have taken effect next, and backtracks when the model gives a different result for that call.
import { codedError } from '../../core/errors.js';
import type { GeneratedCall } from './outcome.js';

/** One call of a concurrent run. `began` and `ended` count the run's events, so they show which calls overlapped. */
export interface CallRecord {
  readonly call: GeneratedCall;
  readonly task: string;
  readonly began: number;
  readonly ended: number;
  readonly text: string;
  /** True if the call threw a fake's failure. It may then have taken effect at any time after it began, or never. */
  readonly isIndeterminate: boolean;
}

/** Makes the calls one at a time on a new model. It stops after a result that does not fit, or at a call that blocks. */
export type Replay = (records: readonly CallRecord[]) => Promise<string[]>;

export const fits = (record: CallRecord, text: string): boolean =>
  record.isIndeterminate || record.text === text;

/**
 * Overlapping calls have a huge number of possible orders, so the search gives up after this many tries. A try counts
 * even if its result is cached. Otherwise a replay, which starts with an empty cache, could reach a different verdict.
 */
const MOST_TRIES = 50_000;
/** A history of up to this many calls has no limit on its tries, so a check of the default size never gives up. */
const ALWAYS_CHECKED = 9;

const isSame = (a: GeneratedCall, b: GeneratedCall): boolean =>
  a.method === b.method && a.args.every((arg, at) => Object.is(arg, b.args[at]));

/** A node in the tree of call sequences. `text` is the model's result for the last call, or undefined if that call blocks. */
interface Node {
  readonly text: string | undefined;
  next?: Map<GeneratedCall, Node>;
}

/** Checks the histories of one set of calls. A model cannot be copied for backtracking, so we cache its results instead. */
export class HistoryChecker {
  readonly #replay: Replay;
  readonly #root: Node = { text: undefined };
  #tries = 0;

  constructor(replay: Replay) {
    this.#replay = replay;
  }

  /** Rejects with the code `ERR_INCOMPLETE` when there are too many orders to tell. */
  async isLinearizable(history: readonly CallRecord[]): Promise<boolean> {
    this.#tries = history.length > ALWAYS_CHECKED ? MOST_TRIES : Infinity;
    const found = await this.#extend(
      [],
      this.#root,
      [...history].sort((a, b) => Number(a.isIndeterminate) - Number(b.isIndeterminate) || a.ended - b.ended),
    );
    if (found || this.#tries >= 0) return found;
    throw codedError(
      'ERR_INCOMPLETE',
      `checkLinearizable gave up on the results of ${history.length} calls: no order that it tried gives them, and too many are left. Lower tasks or calls`,
    );
  }

  async #extend(done: readonly CallRecord[], node: Node, left: readonly CallRecord[]): Promise<boolean> {
    const deadline = left.find(({ isIndeterminate }) => !isIndeterminate)?.ended;
    if (deadline === undefined) return true;
    const indeterminateCalls: GeneratedCall[] = [];
    for (const record of left) {
      if (record.began > deadline) continue;
      if (record.isIndeterminate) {
        // Two identical indeterminate calls can each take effect at any later time, so it is enough to try the first.
        if (indeterminateCalls.some((call) => isSame(call, record.call))) continue;
        indeterminateCalls.push(record.call);
      }
      if (--this.#tries < 0) return false;
      const series = [...done, record];
      const rest = left.filter((other) => other !== record);
      // The remaining calls usually took effect in the order in which they ended. We replay them too, which usually
      // fills the cache for the deeper levels of the search.
      if (!node.next?.has(record.call)) await this.#learn([...series, ...rest]);
      const next = node.next?.get(record.call);
      if (next?.text === undefined || !fits(record, next.text)) continue;
      if (await this.#extend(series, next, rest)) return true;
    }
    return false;
  }

  async #learn(records: readonly CallRecord[]): Promise<void> {
    const texts = await this.#replay(records);
    let node = this.#root;
    for (const [at, record] of records.entries()) {
      const text = texts[at];
      node.next ??= new Map<GeneratedCall, Node>();
      const child: Node = node.next.get(record.call) ?? { text };
      node.next.set(record.call, child);
      node = child;
      if (text === undefined || !fits(record, text)) return;
    }
  }
}
