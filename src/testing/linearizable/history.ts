// Wing and Gong's search: try each call that could have come next, and go back when the model gives another result.
import type { Call } from './outcome.js';

/** A call as it went in a concurrent run. `began` and `ended` count events, so they give the order in real time. */
export interface Entry {
  readonly call: Call;
  readonly task: string;
  readonly began: number;
  readonly ended: number;
  readonly text: string;
  /** It threw a fake's failure, so it may have taken effect or not, and at any time after it began. */
  readonly doubtful: boolean;
}

/** Makes the calls one at a time on a new model. It gives fewer results than calls if one blocks. */
export type Replay = (calls: readonly Call[]) => Promise<string[]>;

/** What the model gives for the last of a series of calls. */
interface Node {
  text?: string;
  readonly next: Map<Call, Node>;
}

/** Judges the histories of one set of calls. A model cannot be copied, so what it gave for each series is kept. */
export class Judge {
  readonly #replay: Replay;
  readonly #root: Node = { next: new Map() };

  constructor(replay: Replay) {
    this.#replay = replay;
  }

  isLinearizable(history: readonly Entry[]): Promise<boolean> {
    return this.#extend(
      [],
      this.#root,
      [...history].sort((a, b) => a.ended - b.ended),
    );
  }

  async #extend(done: readonly Call[], node: Node, left: readonly Entry[]): Promise<boolean> {
    const deadline = left.find(({ doubtful }) => !doubtful)?.ended;
    if (deadline === undefined) return true;
    for (const entry of left) {
      if (entry.began > deadline) continue;
      const series = [...done, entry.call];
      const rest = left.filter((other) => other !== entry);
      // The rest most often go in the order in which they ended, so one replay serves many levels.
      if (!node.next.has(entry.call)) await this.#learn([...series, ...rest.map(({ call }) => call)]);
      const next = node.next.get(entry.call);
      if (next?.text === undefined || (!entry.doubtful && next.text !== entry.text)) continue;
      if (await this.#extend(series, next, rest)) return true;
    }
    return false;
  }

  async #learn(calls: readonly Call[]): Promise<void> {
    const texts = await this.#replay(calls);
    let node = this.#root;
    for (const [at, call] of calls.slice(0, texts.length + 1).entries()) {
      const text = texts[at];
      if (!node.next.has(call))
        node.next.set(call, text === undefined ? { next: new Map() } : { text, next: new Map() });
      node = node.next.get(call) as Node;
    }
  }
}
