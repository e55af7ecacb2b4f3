// One run of a chain, as the user's code sees it. The run applies the planned interruptions, and checks the rules that
// hold for every plan: nothing runs during a confirmed pause, and no function, timer or listener outlives the run.
import { deepStrictEqual as same, ok } from 'node:assert';
import { PauseTokenSource, type Pipeline, pipeline } from 'millrace';
import { vi } from 'vitest';
import { listenersOn, microtasks, range, track } from '../../../test/support/async.js';
import { InvariantRunner } from '../../support/invariant-runner.js';
import { ItemTracker } from './item-tracker.js';
import type { Interruption, Duration } from './plans.js';

export const ABORTED = 'aborted';
export const FATAL = 'fatal';
export const SOURCE_FAILED = 'the source failed';

const MANY_ITEMS = range(30_000);

export class ChainRun {
  readonly runner: InvariantRunner;
  readonly tracker: ItemTracker;
  /** The items that the consumer has finished, in order. */
  readonly finished: unknown[] = [];
  /** The exits that have been taken. */
  readonly exits = new Set<Interruption['action']>();
  readonly onMark: (() => void)[] = [];
  readonly onFlush: (() => void)[] = [];
  /** Called as the run's result settles. */
  readonly onSettled: (() => void)[] = [];
  /** Called when the test's own timers have run out too. */
  readonly onOver: (() => void)[] = [];
  /** Set by a consumer that can leave early. With any other consumer, a `break` interruption aborts the run. */
  leave: (() => void) | undefined;
  /** Whether a stage's `onError` must respect a pause, as the stage's function must. */
  handlersAreWork = false;
  readonly #interruptions: Interruption[];
  readonly #controller = new AbortController();
  readonly #pauses = new PauseTokenSource();
  /** Whether a function has read its signal, which goes on following the run's. */
  hasReadSignal = false;
  readonly #running = new Set<{ what: string; signal: AbortSignal | undefined; pausable: boolean }>();
  #marks = 0;
  #timers = 0;
  #resumes = 0;
  #confirmed = false;
  #failureDue = false;
  #settled = false;

  constructor(runner: InvariantRunner, interruptions: Interruption[]) {
    this.runner = runner;
    this.tracker = new ItemTracker(runner);
    this.#interruptions = interruptions;
  }

  /** Runs the pipeline that `start` builds. Returns the items that the consumer finished, and how the run settled. */
  static async execute(interruptions: Interruption[], start: (run: ChainRun) => Promise<unknown>) {
    let run!: ChainRun;
    let error: unknown;
    await InvariantRunner.run([], (runner) => {
      run = new ChainRun(runner, interruptions);
      run.mark();
      const result = track(start(run).finally(() => run.#settle()));
      return {
        apply() {},
        checkAfterFlush: () => run.#checkAfterFlush(),
        async end() {
          await runner.drain(
            () => result.status === 'pending' || vi.getTimerCount() > 0,
            () => void vi.advanceTimersToNextTimer(),
          );
          for (const check of run.onOver) check();
          error = result.error;
        },
      };
    });
    return { finished: run.finished, exits: run.exits, lost: run.tracker.lost, error };
  }

  pipelineOver(source: Iterable<unknown> | AsyncIterable<unknown>): Pipeline<unknown> {
    return pipeline(source, {
      signal: this.#controller.signal,
      pause: this.#pauses.token,
      onProgress() {},
      onDrop: (item, stage) => {
        // A source that was left behind in `next()` can still come up with its item.
        this.runner.expect(!this.#settled || stage === 'source', `${stage} dropped an item after the end`);
        this.tracker.close(item, `dropped by ${stage}`);
        this.mark();
      },
    });
  }

  /**
   * The user's code calls this as it is entered and left. The calls are numbered, and each starts the interruptions
   * that are planned for its number.
   */
  mark() {
    for (const check of this.onMark) check();
    const mark = this.#marks++;
    for (const interruption of this.#interruptions)
      if (interruption.mark === mark)
        void this.after(interruption.delay, () => this.#interrupt(interruption));
  }

  async wait(duration: Duration) {
    if (duration !== undefined && duration.ms > 0) {
      this.#timers++;
      await new Promise((resolve) => setTimeout(() => resolve(this.#timers--), duration.ms));
    }
    await microtasks(duration?.microtasks ?? 0);
  }

  after<T>(duration: Duration, action: () => T) {
    return duration === undefined ? action() : this.wait(duration).then(action);
  }

  /** The pipeline has called for work or for an item. */
  asked(what: string) {
    this.runner.expect(!this.#pauses.isPauseRequested, `${what} began though a pause was requested`);
    this.runner.expect(!this.#settled, `${what} began after the end`);
  }

  /** Counts the user's code as running until the returned function is called. */
  enter(what: string, signal?: AbortSignal, pausable = true) {
    this.hasReadSignal ||= signal !== undefined;
    const section = { what, signal, pausable };
    this.runner.expect(!(pausable && this.#confirmed), `${what} ran during a confirmed pause`);
    this.runner.expect(!this.#settled, `${what} ran after the end`);
    this.#running.add(section);
    this.mark();
    return () => {
      this.mark();
      this.#running.delete(section);
    };
  }

  /** Throws once after a `fail` interruption. */
  failIfDue() {
    if (!this.#failureDue) return;
    this.#failureDue = false;
    this.exits.add('fail');
    throw FATAL;
  }

  finish(item: unknown) {
    this.finished.push(item);
    this.tracker.close(item, 'finished');
  }

  #interrupt({ action, length }: Interruption) {
    if (this.#settled) return;
    if (action === 'pause') this.#pause(length);
    else if (action === 'fail') this.#failureDue = true;
    // Another busy pipeline spends the time slice, so that what follows is deferred to the event loop's next turn.
    else if (action === 'spendSlice') void pipeline(MANY_ITEMS).forEach(() => {});
    else if (action === 'break' && this.leave !== undefined) {
      this.exits.add('break');
      this.leave();
    } else {
      this.exits.add('abort');
      this.#controller.abort(ABORTED);
    }
  }

  #pause(length: Duration) {
    const resumes = this.#resumes;
    this.#pauses.pause().then(
      () => {
        if (resumes !== this.#resumes) return;
        this.#confirmed = true;
        for (const { what, pausable } of this.#running)
          this.runner.expect(!pausable, `a pause was confirmed while ${what} ran`);
      },
      () => this.runner.expect(resumes !== this.#resumes, 'a pause was refused'),
    );
    void this.after(length, () => {
      this.#resumes++;
      this.#confirmed = false;
      this.#pauses.resume();
    });
  }

  #checkAfterFlush() {
    for (const check of this.onFlush) check();
    if (this.#running.size === 0) same(this.#pauses.stats().running, 0, 'a pause would wait for nothing');
    if (this.exits.has('abort') || this.exits.has('break'))
      for (const { what, signal } of this.#running) ok(signal?.aborted !== false, `${what} was not aborted`);
  }

  #settle() {
    const { runner } = this;
    this.#settled = true;
    for (const { what } of this.#running) runner.expect(false, `${what} outlived the run`);
    runner.expect(vi.getTimerCount() === this.#timers, 'a timer outlived the run');
    runner.expect(
      listenersOn(this.#controller.signal) <= Number(this.hasReadSignal),
      'a listener outlived the run',
    );
    for (const check of this.onSettled) check();
    this.onOver.push(() => same(this.#pauses.stats(), { running: 0, waiting: 0 }));
  }
}
