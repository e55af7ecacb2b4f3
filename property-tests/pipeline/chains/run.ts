// One run of a pipeline, as the user's code sees it. What it checks here must hold whatever the plan.
import { deepStrictEqual as same, ok } from 'node:assert';
import { PauseTokenSource, type Pipeline, pipeline } from 'millrace';
import { vi } from 'vitest';
import { listenersOn, microtasks, range, track } from '../../../test/support/async.js';
import { Script } from '../../support/invariant-runner.js';
import { Ledger } from './item-tracker.js';
import type { Cue, Pace } from './plans.js';

export const ABORTED = 'aborted';
export const FATAL = 'fatal';
export const SOURCE_FAILED = 'the source failed';

const CROWD = range(30_000);

export class Trial {
  readonly script: Script;
  readonly ledger: Ledger;
  /** What the end has finished, in order. */
  readonly finished: unknown[] = [];
  /** The exits that have been taken. */
  readonly exits = new Set<Cue['action']>();
  readonly onBeat: (() => void)[] = [];
  readonly onRest: (() => void)[] = [];
  /** Called as the run's result settles. */
  readonly onSettled: (() => void)[] = [];
  /** Called when the test's own timers have run out too. */
  readonly onOver: (() => void)[] = [];
  /** Set by an end that can be left. With any other, a `break` cue aborts. */
  leave: (() => void) | undefined;
  /** Whether a stage's `onError` is held to a pause as its function is. */
  handlersAreWork = false;
  readonly #cues: Cue[];
  readonly #controller = new AbortController();
  readonly #pauses = new PauseTokenSource();
  /** Whether a function has read its signal, which goes on following the run's. */
  lent = false;
  readonly #running = new Set<{ what: string; signal: AbortSignal | undefined; pausable: boolean }>();
  #beats = 0;
  #timers = 0;
  #resumes = 0;
  #confirmed = false;
  #failureDue = false;
  #settled = false;

  constructor(script: Script, cues: Cue[]) {
    this.script = script;
    this.ledger = new Ledger(script);
    this.#cues = cues;
  }

  /** Gives what the end finished, and how the run settled. */
  static async run(cues: Cue[], start: (trial: Trial) => Promise<unknown>) {
    let trial!: Trial;
    let error: unknown;
    await Script.play([], (script) => {
      trial = new Trial(script, cues);
      trial.beat();
      const result = track(start(trial).finally(() => trial.#settle()));
      return {
        apply() {},
        atRest: () => trial.#rest(),
        async end() {
          await script.drain(
            () => result.status === 'pending' || vi.getTimerCount() > 0,
            () => void vi.advanceTimersToNextTimer(),
          );
          for (const check of trial.onOver) check();
          error = result.error;
        },
      };
    });
    return { finished: trial.finished, exits: trial.exits, lost: trial.ledger.lost, error };
  }

  pipelineOver(source: Iterable<unknown> | AsyncIterable<unknown>): Pipeline<unknown> {
    return pipeline(source, {
      signal: this.#controller.signal,
      pause: this.#pauses.token,
      onProgress() {},
      onDrop: (item, stage) => {
        // A source that was left behind in `next()` can still come up with its item.
        this.script.expect(!this.#settled || stage === 'source', `${stage} dropped an item after the end`);
        this.ledger.close(item, `dropped by ${stage}`);
        this.beat();
      },
    });
  }

  /** Marks a point in the user's code, and plays the cues that are set for it. */
  beat() {
    for (const check of this.onBeat) check();
    const beat = this.#beats++;
    for (const cue of this.#cues) if (cue.beat === beat) void this.after(cue.delay, () => this.#play(cue));
  }

  async wait(pace: Pace) {
    if (pace !== undefined && pace.ms > 0) {
      this.#timers++;
      await new Promise((resolve) => setTimeout(() => resolve(this.#timers--), pace.ms));
    }
    await microtasks(pace?.microtasks ?? 0);
  }

  after<T>(pace: Pace, action: () => T) {
    return pace === undefined ? action() : this.wait(pace).then(action);
  }

  /** The pipeline has called for work or for an item. */
  asked(what: string) {
    this.script.expect(!this.#pauses.isPauseRequested, `${what} began though a pause was requested`);
    this.script.expect(!this.#settled, `${what} began after the end`);
  }

  /** Counts the user's code as running until the result is called. */
  enter(what: string, signal?: AbortSignal, pausable = true) {
    this.lent ||= signal !== undefined;
    const stretch = { what, signal, pausable };
    this.script.expect(!(pausable && this.#confirmed), `${what} ran during a confirmed pause`);
    this.script.expect(!this.#settled, `${what} ran after the end`);
    this.#running.add(stretch);
    this.beat();
    return () => {
      this.beat();
      this.#running.delete(stretch);
    };
  }

  /** Throws once after a `fail` cue. */
  failIfDue() {
    if (!this.#failureDue) return;
    this.#failureDue = false;
    this.exits.add('fail');
    throw FATAL;
  }

  finish(item: unknown) {
    this.finished.push(item);
    this.ledger.close(item, 'finished');
  }

  #play({ action, length }: Cue) {
    if (this.#settled) return;
    if (action === 'pause') this.#pause(length);
    else if (action === 'fail') this.#failureDue = true;
    // A busy neighbour spends the time slice, so that what follows is put off for a turn.
    else if (action === 'crowd') void pipeline(CROWD).forEach(() => {});
    else if (action === 'break' && this.leave !== undefined) {
      this.exits.add('break');
      this.leave();
    } else {
      this.exits.add('abort');
      this.#controller.abort(ABORTED);
    }
  }

  #pause(length: Pace) {
    const resumes = this.#resumes;
    this.#pauses.pause().then(
      () => {
        if (resumes !== this.#resumes) return;
        this.#confirmed = true;
        for (const { what, pausable } of this.#running)
          this.script.expect(!pausable, `a pause was confirmed while ${what} ran`);
      },
      () => this.script.expect(resumes !== this.#resumes, 'a pause was refused'),
    );
    void this.after(length, () => {
      this.#resumes++;
      this.#confirmed = false;
      this.#pauses.resume();
    });
  }

  #rest() {
    for (const check of this.onRest) check();
    if (this.#running.size === 0) same(this.#pauses.stats().running, 0, 'a pause would wait for nothing');
    if (this.exits.has('abort') || this.exits.has('break'))
      for (const { what, signal } of this.#running) ok(signal?.aborted !== false, `${what} was not aborted`);
  }

  #settle() {
    const { script } = this;
    this.#settled = true;
    for (const { what } of this.#running) script.expect(false, `${what} outlived the run`);
    script.expect(vi.getTimerCount() === this.#timers, 'a timer outlived the run');
    script.expect(listenersOn(this.#controller.signal) <= Number(this.lent), 'a listener outlived the run');
    for (const check of this.onSettled) check();
    this.onOver.push(() => same(this.#pauses.stats(), { running: 0, waiting: 0 }));
  }
}
