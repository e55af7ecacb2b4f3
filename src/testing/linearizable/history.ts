// Wing and Gong's search: try each call that could have come next, and go back when the model gives another result.
import { codedError } from '../../core/errors.js';
import type { Call } from './outcome.js';

/** A call as it went in a concurrent run. `began` and `ended` count events, so they give the order in real time. */
export interface CallRecord {
  readonly call: Call;
  readonly task: string;
  readonly began: number;
  readonly ended: number;
  readonly text: string;
  /** It threw a fake's failure, so it may have taken effect or not, and at any time after it began. */
  readonly isIndeterminate: boolean;
}

/** Makes the calls one at a time on a new model. It stops after a result that does not fit, or at a call that blocks. */
export type Replay = (entries: readonly CallRecord[]) => Promise<string[]>;

export const fits = (entry: CallRecord, text: string): boolean =>
  entry.isIndeterminate || entry.text === text;

/** The orders of calls that overlap multiply. This is for one history, whatever was judged before, so that it replays. */
const MOST_TRIES = 50_000;
/** So a check of the default size never gives up. */
const ALWAYS_JUDGED = 9;

const isSame = (a: Call, b: Call): boolean =>
  a.method === b.method && a.args.every((arg, at) => Object.is(arg, b.args[at]));

/** What the model gives for the last of a series of calls. It has no `text` if that one blocks. */
interface Node {
  readonly text: string | undefined;
  next?: Map<Call, Node>;
}

/** Judges the histories of one set of calls. A model cannot be copied, so what it gave for each series is kept. */
export class HistoryChecker {
  readonly #replay: Replay;
  readonly #root: Node = { text: undefined };
  #tries = 0;

  constructor(replay: Replay) {
    this.#replay = replay;
  }

  /** Rejects with the code `ERR_INCOMPLETE` when there are too many orders to tell. */
  async isLinearizable(history: readonly CallRecord[]): Promise<boolean> {
    this.#tries = history.length > ALWAYS_JUDGED ? MOST_TRIES : Infinity;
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
    const indeterminateCalls: Call[] = [];
    for (const entry of left) {
      if (entry.began > deadline) continue;
      if (entry.isIndeterminate) {
        // Either may come at any later time, so one stands for the other.
        if (indeterminateCalls.some((call) => isSame(call, entry.call))) continue;
        indeterminateCalls.push(entry.call);
      }
      if (--this.#tries < 0) return false;
      const series = [...done, entry];
      const rest = left.filter((other) => other !== entry);
      // The rest most often go in the order in which they ended, so one replay serves many levels.
      if (!node.next?.has(entry.call)) await this.#learn([...series, ...rest]);
      const next = node.next?.get(entry.call);
      if (next?.text === undefined || !fits(entry, next.text)) continue;
      if (await this.#extend(series, next, rest)) return true;
    }
    return false;
  }

  async #learn(entries: readonly CallRecord[]): Promise<void> {
    const texts = await this.#replay(entries);
    let node = this.#root;
    for (const [at, entry] of entries.entries()) {
      const text = texts[at];
      const next = (node.next ??= new Map<Call, Node>());
      next.set(entry.call, (node = next.get(entry.call) ?? { text }));
      if (text === undefined || !fits(entry, text)) return;
    }
  }
}
