// Builds and runs the real pipeline for a plan. Its functions record each item in the tracker, and check the
// concurrency, windows and keys that they run under.
import { KeyedLimiter, type Pipeline, pipeline, track } from 'millrace';
import { microtasks, range } from '../../../test/support/async.js';
import type { Duration } from '../chains/plans.js';
import type { InvariantRunner } from '../../support/invariant-runner.js';
import { SourceTracker, type Item, type Part, partsOf } from './source-tracker.js';
import { type CallFields, hasStage, type BranchPlan, type Plan, type StagePlan } from './plans.js';

export const FATAL = 'fatal';
const ITEM_ERROR = 'flaw';

const keyOf = (item: Item) => partsOf(item)[0]!.id % 2;

async function wait(duration: Duration) {
  if (duration?.ms) await new Promise((resolve) => setTimeout(resolve, duration.ms));
  await microtasks(duration?.microtasks ?? 0);
}
const after = <T>(duration: Duration, action: () => T) =>
  duration === undefined ? action() : wait(duration).then(action);

/** A limiter, and a check of the calls that pass through it. */
function limiterFor(runner: InvariantRunner, options: Plan['limiter']) {
  const running = [0, 0];
  const starts: number[][] = [[], []];
  const enter = (key: number) => {
    const { concurrency, total = Infinity, rate } = options;
    runner.expect(++running[key]! <= concurrency, "a key's concurrency was exceeded");
    runner.expect(running[0]! + running[1]! <= total, 'the total was exceeded');
    const earlier = (rate && starts[key]!.at(-rate.limit)) ?? -Infinity;
    runner.expect(performance.now() - earlier >= (rate?.interval ?? 0), "a key's rate was exceeded");
    starts[key]!.push(performance.now());
    return () => running[key]!--;
  };
  return { limiter: new KeyedLimiter<number>(options), enter };
}

export class TreeRun {
  readonly tracker: SourceTracker;
  readonly limiters: KeyedLimiter<number>[] = [];
  /** Set once the run must fail. */
  failed = false;
  broke = false;
  readonly #runner: InvariantRunner;
  readonly #plan: Plan;
  readonly #controller = new AbortController();
  readonly #shared: ReturnType<typeof limiterFor>;
  readonly #windows = new Map<string, number>();
  /** An `expand` holds any number of additions, so its window is checked by its calls and outputs. */
  readonly #outputs = new Map<string, number>();
  readonly #pipelines: Pipeline<unknown>[] = [];
  #marks = 0;
  #due: string | undefined;

  constructor(runner: InvariantRunner, plan: Plan) {
    this.tracker = new SourceTracker(runner);
    this.#runner = runner;
    this.#plan = plan;
    this.#shared = this.#newLimiter();
  }

  run() {
    return this.#runBranch(this.#pipelineOver(this.#source()), this.#plan.branch);
  }

  #newLimiter() {
    const made = limiterFor(this.#runner, this.#plan.limiter);
    this.limiters.push(made.limiter);
    return made;
  }

  #pipelineOver(source: AsyncIterable<Item>) {
    const onDrop = (item: unknown) => {
      this.tracker.close(item as Item, 'lost');
    };
    const items = pipeline(source, { signal: this.#controller.signal, onDrop });
    this.#pipelines.push(items);
    return items;
  }

  #mark() {
    for (const { name, held, running, emitted } of this.#pipelines.flatMap((items) => items.stats().stages)) {
      const outputs = this.#outputs.get(name);
      const inWindow = outputs === undefined ? held : Math.max(running, outputs - emitted);
      this.#runner.expect(inWindow <= (this.#windows.get(name) ?? Infinity), `${name} exceeded its window`);
    }
    const { exit } = this.#plan;
    if (exit?.mark !== this.#marks++) return;
    void after(exit.delay, () => {
      if (exit.action !== 'abort') return void (this.#due = exit.action);
      this.tracker.exit();
      this.#controller.abort(FATAL);
    });
  }

  /** Returns true once, after the mark at which the plan has this exit. */
  #isDue(action: string) {
    if (this.#due !== action) return false;
    this.#due = undefined;
    this.tracker.exit();
    return true;
  }

  #throwIfDue(action: string) {
    if (!this.#isDue(action)) return;
    this.failed = true;
    throw FATAL;
  }

  #source() {
    const { tracker } = this;
    const { source, callbackDuration, branch } = this.#plan;
    const runner = this.#runner;
    function* parts() {
      for (const duration of source) yield after(duration, () => tracker.pull());
    }
    let saving = false;
    return track<Part>(parts(), {
      onSettled: (item, result) => {
        tracker.settled(item, result, !hasStage(branch, 'take') && !this.broke);
        return after(callbackDuration, () => {
          this.#mark();
          this.#throwIfDue('onSettled');
          tracker.states[item.roots[0]!]!.acknowledged = true;
        });
      },
      onCheckpoint: (item, index) => {
        runner.expect(!saving, 'checkpoints overlapped');
        runner.expect(item.roots[0] === index && index > tracker.checkpoint, 'a checkpoint went back');
        runner.expect(index <= tracker.due, 'a checkpoint passed an unfinished item');
        tracker.checkpoint = index;
        saving = true;
        return after(callbackDuration, () => {
          saving = false;
          this.#throwIfDue('onCheckpoint');
        });
      },
    });
  }

  /** A stage's function and options. `succeed` gives the result of a call that does not throw. */
  #calls(
    plan: CallFields & { kind: string; gives?: string },
    succeed: (item: Item, yields: number, context: any) => unknown,
  ) {
    const { tracker } = this;
    const { kind, concurrency, window, style } = plan;
    const name = `${kind} ${this.#windows.size}`;
    const generates = plan.gives === 'generator';
    // A generator holds its key while it waits for a later stage, so it cannot share that key with one.
    const keyed =
      style === 'shared perKey' && !generates
        ? this.#shared
        : style.endsWith('perKey')
          ? this.#newLimiter()
          : undefined;
    const unbounded = generates && keyed !== undefined && plan.ordered;
    this.#windows.set(name, unbounded ? Infinity : (window ?? 2 * concurrency));
    let [count, running] = [0, 0];
    if (kind === 'expand') this.#outputs.set(name, 0);

    const call = (item: Item, context?: unknown) => {
      const { duration, yields, fails } = plan.behaviours[count++ % plan.behaviours.length]!;
      this.#runner.expect(++running <= concurrency, `${name} exceeded its concurrency`);
      const leaves = [tracker.enter(item), keyed?.enter(keyOf(item))];
      this.#mark();
      return after(duration, () => {
        this.#mark();
        running--;
        for (const leave of leaves) leave?.();
        if (this.#isDue('fail')) throw FATAL;
        if (fails) throw ITEM_ERROR;
        if (kind === 'expand') this.#outputs.set(name, this.#outputs.get(name)! + 1);
        return succeed(item, yields, context);
      });
    };
    const retries = plan.retries && style !== 'plain';
    const options = {
      name,
      concurrency,
      window,
      ordered: plan.ordered && kind !== 'expand',
      key: style.endsWith('ey') ? keyOf : undefined,
      perKey: keyed?.limiter,
      retry: retries ? { attempts: 2, backoff: 1, retryOnError: (error) => error === ITEM_ERROR } : undefined,
      onError: (error, item: Item) => {
        const leave = tracker.enter(item);
        return after(plan.handlerDuration, () => {
          leave();
          tracker.close(item, error === ITEM_ERROR ? 'skipped' : 'lost');
          if (error !== ITEM_ERROR) throw error;
        });
      },
    };
    const plain = style === 'plain' && kind !== 'expand';
    return [plain ? (item: Item) => call(item) : call, options] as [any, any];
  }

  #stage(items: Pipeline<Item>, plan: StagePlan): Pipeline<Item> {
    const { tracker } = this;
    const replace = (item: Item, count: number, generation = 0) => {
      const parts = range(count).map(() => tracker.make(item, generation));
      tracker.close(item);
      return parts;
    };
    function* generate(item: Item, count: number) {
      let outcome: 'lost' | undefined = 'lost';
      const leave = tracker.enter(item);
      try {
        for (const _ of range(count)) yield tracker.make(item);
        outcome = undefined;
      } finally {
        leave();
        tracker.close(item, outcome);
      }
    }
    switch (plan.kind) {
      case 'map':
        return items.map(...this.#calls(plan, (item) => replace(item, 1)[0]));
      case 'filter':
        return items.filter(...this.#calls(plan, (item, yields) => yields > 0 || tracker.close(item)));
      case 'flatMap':
        return items.flatMap(
          ...this.#calls(plan, (item, yields) => (plan.gives === 'array' ? replace : generate)(item, yields)),
        );
      case 'expand':
        return items.expand(
          ...this.#calls(plan, (item, yields, { add }) => {
            const generation = partsOf(item)[0]!.generation + 1;
            const [output, ...additions] = replace(item, generation > 2 ? 1 : 1 + yields, generation);
            additions.forEach(add);
            return output;
          }),
        );
      case 'batch':
        return items.batch({ size: plan.size, maxWait: plan.maxWait });
      case 'buffer':
        return items.buffer(plan.size);
      case 'take':
        return items.take(plan.count);
      case 'nest':
        return this.#pipelineOver(items);
    }
  }

  async #runBranch(first: Pipeline<Item>, { stages, end }: BranchPlan): Promise<unknown> {
    const { tracker } = this;
    const items = stages.reduce((chain, plan) => this.#stage(chain, plan), first);
    if (end.kind === 'forEach') return items.forEach(...this.#calls(end, (item) => tracker.close(item)));
    if (end.kind === 'route') {
      let count = 0;
      const pick = (item: Item) => {
        const names = end.picks[count++ % end.picks.length]!;
        for (const _ of names) tracker.open(item);
        tracker.close(item);
        return names;
      };
      const branches = end.branches.map(
        (branch) => (picked: Pipeline<Item>) => this.#runBranch(picked, branch),
      );
      return items.route(pick, Object.fromEntries(branches.entries()));
    }
    for await (const item of items) {
      const leave = tracker.enter(item);
      this.#mark();
      await wait(end.duration);
      leave();
      const breaks = this.#isDue('break');
      this.broke ||= breaks;
      tracker.close(item, breaks ? 'lost' : undefined);
      if (breaks) break;
    }
    return undefined;
  }
}
