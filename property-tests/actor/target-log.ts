// The targets behind one actor or one key, and the log that they keep. A ledger reads its entries before it waits
// and writes them after, so calls that overlap or change places give other results than a replay one by one.
import { deepStrictEqual as same, ok } from 'node:assert';
import fc from 'fast-check';
import { type ActorRef, controlOf, StoppedError } from 'millrace';
import { type Fate, fates, type Holds } from '../support/gates.js';
import { isPending, type Limited, limited, type Script, type Wait } from '../support/invariant-runner.js';

export const posting = { verb: fc.constantFrom('ask', 'ask', 'tell'), fate: fates, ...limited };
type Posting = Limited & { verb: 'ask' | 'tell'; fate: Fate };

export const capacities = fc.constantFrom(0, 1, 2, undefined);

/** The fates of the first factory calls and disposals. Later ones succeed, so that every run can end. */
export const upkeeps = fc.record({
  builds: fc.array(fates, { maxLength: 6 }),
  disposals: fc.array(fates, { maxLength: 6 }),
});
export interface Upkeep {
  readonly builds: readonly Fate[];
  readonly disposals: readonly Fate[];
}
const SMOOTH: Fate = { pace: 'sync', fails: false };

/** From the call of the factory until it fails, or else until its target's disposal ends. */
export interface Life {
  phase: 'building' | 'live' | 'disposing' | 'over';
  /** The last time that its build, a call on it or its disposal ended. */
  activeAt: number;
  crashed: boolean;
}

interface Entry extends Posting {
  readonly id: number;
  readonly error: string;
  /** Whether it was made after a stop that refuses later calls. */
  readonly late: boolean;
  wait?: Wait;
  aborted?: () => boolean;
  ranOn?: Life;
  ended?: boolean;
}

interface Hooks {
  add(entry: Entry, life: Life, conclude: () => number[]): number[] | Promise<number[]>;
  dispose(life: Life): void | Promise<void>;
}

export class Ledger {
  #entries: number[] = [];
  readonly #life: Life;
  readonly #hooks: Hooks;

  constructor(life: Life, hooks: Hooks) {
    this.#life = life;
    this.#hooks = hooks;
  }

  add(entry: Entry) {
    const before = this.#entries;
    return this.#hooks.add(entry, this.#life, () => (this.#entries = [...before, entry.id]));
  }

  [Symbol.asyncDispose]() {
    return this.#hooks.dispose(this.#life) as Promise<void>;
  }
}

interface Rules {
  readonly name: string;
  readonly upkeep: Upkeep;
  /** Whether the target is behind a second actor, where a call is out of reach of its caller's signal. */
  readonly nested?: boolean;
  /** Called when a method or the factory throws. Gives whether that must be the end of the target. */
  crashes?(error: string): boolean;
  building?(): void;
  disposing?(life: Life): void;
}

export class Ledgers {
  readonly lives: Life[] = [];
  readonly entries: Entry[] = [];
  readonly failedBuilds: unknown[] = [];
  readonly failedDisposals: unknown[] = [];
  /** From when calls made in time may be rejected with `StoppedError`. */
  abortsAt = Infinity;
  refusing = false;
  readonly #script: Script;
  readonly #holds: Holds;
  readonly #rules: Rules;
  #disposals = 0;

  constructor(script: Script, holds: Holds, rules: Rules) {
    this.#script = script;
    this.#holds = holds;
    this.#rules = rules;
  }

  get alive() {
    return this.lives.some(({ phase }) => phase !== 'over');
  }

  /** Whether some code of the user's is in progress. */
  get busy() {
    return (
      this.entries.some(({ ranOn, ended }) => ranOn && !ended) ||
      this.lives.some(({ phase }) => phase === 'building' || phase === 'disposing')
    );
  }

  get waiting() {
    return this.entries.filter(({ wait, ranOn }) => !ranOn && isPending(wait!)).length;
  }

  /** Tells that a mailbox took and that have not run. */
  get unrun() {
    return this.entries.filter(({ wait, ranOn }) => !ranOn && wait!.result.status === 'resolved').length;
  }

  readonly build = () => {
    const { name, upkeep } = this.#rules;
    this.#script.expect(!this.alive, 'two targets are alive at once');
    this.#rules.building?.();
    const { pace, fails } = upkeep.builds[this.lives.length] ?? SMOOTH;
    const life: Life = { phase: 'building', activeAt: performance.now(), crashed: false };
    const error = `${name}: build ${this.lives.push(life)} failed`;
    return this.#holds.after(pace, () => {
      life.phase = fails ? 'over' : 'live';
      life.activeAt = performance.now();
      if (!fails) return new Ledger(life, { add: this.#add, dispose: this.#dispose });
      this.failedBuilds.push(error);
      this.#rules.crashes?.(error);
      throw error;
    });
  };

  post(ref: ActorRef<Ledger>, next: Posting) {
    const id = this.entries.length;
    const error = `${this.#rules.name}: call ${id} failed`;
    const entry: Entry = { ...next, id, error, late: this.refusing };
    this.entries.push(entry);
    entry.wait = this.#script.wait<unknown>(next, (limits) => {
      entry.aborted = () => limits.signal?.aborted === true;
      const bound = controlOf(ref).with(limits);
      return next.verb === 'ask' ? bound.add(entry) : controlOf(bound).tell.add(entry);
    });
  }

  /** Compares every outcome with a replay of the calls that ran. `reported` is what `onError` got. */
  check(reported: unknown[]) {
    const replays = new Map<Life, number[]>();
    for (const { id, verb, fate, error, late, wait, ranOn, ended } of this.entries) {
      const { result, gaveUp } = wait!;
      if (late) ok(!ranOn && result.status === 'rejected', 'a call was taken after the stop');
      if (!ranOn) {
        ok(verb === 'tell' || result.status !== 'resolved', 'an ask resolved and never ran');
        if (result.status !== 'rejected' || gaveUp() || this.failedBuilds.includes(result.error)) continue;
        ok(result.error instanceof StoppedError, `a call was rejected with ${result.error}`);
        ok(late || performance.now() >= this.abortsAt, 'a call was refused with no abort');
        continue;
      }

      const value = [...(replays.get(ranOn) ?? []), id];
      replays.set(ranOn, value);
      const unheard = ended === true && fate.fails && (verb === 'tell' || gaveUp());
      same(reported.filter((one) => one === error).length, Number(unheard), 'onError miscounted a failure');
      if (verb === 'tell') same(result.status, 'resolved', 'a tell ran and did not resolve');
      else if (gaveUp()) continue;
      else if (!ended) same(result, { status: 'pending' });
      else same(result, fate.fails ? { status: 'rejected', error } : { status: 'resolved', value });
    }
  }

  readonly #add: Hooks['add'] = (entry, life, conclude) => {
    const script = this.#script;
    script.expect(entry.wait !== undefined, "a method ran in its caller's stack");
    script.expect(!this.busy, 'a call overlaps other work on its target');
    script.expect(life.phase === 'live' && !life.crashed, 'a call ran on a crashed or disposed target');
    script.expect(
      !this.entries.slice(entry.id).some(({ ranOn }) => ranOn),
      'a call ran twice or out of order',
    );
    if (entry.verb === 'ask' && !this.#rules.nested) {
      script.expect(!entry.aborted!() && entry.wait?.result.status !== 'rejected', 'a rejected call ran');
    }
    entry.ranOn = life;
    return this.#holds.after(entry.fate.pace, () => {
      const value = conclude();
      entry.ended = true;
      life.activeAt = performance.now();
      if (!entry.fate.fails) return value;
      life.crashed = this.#rules.crashes?.(entry.error) ?? false;
      throw entry.error;
    });
  };

  readonly #dispose: Hooks['dispose'] = (life) => {
    this.#script.expect(life.phase === 'live', 'a target was disposed twice');
    this.#script.expect(!this.busy, 'a target was disposed during a call');
    this.#rules.disposing?.(life);
    life.phase = 'disposing';
    const { pace, fails } = this.#rules.upkeep.disposals[this.#disposals++] ?? SMOOTH;
    const error = `${this.#rules.name}: disposal ${this.#disposals} failed`;
    return this.#holds.after(pace, () => {
      life.phase = 'over';
      life.activeAt = performance.now();
      if (!fails) return;
      this.failedDisposals.push(error);
      throw error;
    });
  };
}

/** How many of the errors that `onError` got stand for a tell that was taken and then never ran. */
export const discardsIn = (reported: unknown[], failedBuilds: unknown[]) =>
  reported.filter((error) => error instanceof StoppedError || failedBuilds.includes(error)).length;

/** Each failure of a disposer must reach `onError` once, or else reject one of `endings`. */
export function checkDisposalsHeard(
  failures: unknown[],
  reported: unknown[],
  endings: { error?: unknown }[],
) {
  for (const failure of failures) {
    const reports = reported.filter((error) => error === failure).length;
    ok(reports <= 1, "a disposer's failure was reported twice");
    ok(reports === 1 || endings.some(({ error }) => error === failure), "a disposer's failure was lost");
  }
}
