// A real run of a plan. Its functions keep the books, and watch the limits that they run under.
import { KeyedLimiter, type Pipeline, pipeline, track } from 'millrace';
import { microtasks, range } from '../../../test/support/async.js';
import type { Pace } from '../chains/plans.js';
import type { Script } from '../../support/invariant-runner.js';
import { Books, type Item, type Part, partsOf } from './source-tracker.js';
import { type Calls, hasStage, type LinePlan, type Plan, type StagePlan } from './plans.js';

export const FATAL = 'fatal';
const FLAW = 'flaw';

const keyOf = (item: Item) => partsOf(item)[0]!.id % 2;

async function wait(pace: Pace) {
  if (pace?.ms) await new Promise((resolve) => setTimeout(resolve, pace.ms));
  await microtasks(pace?.microtasks ?? 0);
}
const after = <T>(pace: Pace, action: () => T) => (pace === undefined ? action() : wait(pace).then(action));

/** A limiter, and a check of the calls that pass through it. */
function limiterFor(script: Script, options: Plan['limiter']) {
  const running = [0, 0];
  const starts: number[][] = [[], []];
  const enter = (key: number) => {
    const { concurrency, total = Infinity, rate } = options;
    script.expect(++running[key]! <= concurrency, "a key's concurrency was exceeded");
    script.expect(running[0]! + running[1]! <= total, 'the total was exceeded');
    const earlier = (rate && starts[key]!.at(-rate.limit)) ?? -Infinity;
    script.expect(performance.now() - earlier >= (rate?.interval ?? 0), "a key's rate was exceeded");
    starts[key]!.push(performance.now());
    return () => running[key]!--;
  };
  return { limiter: new KeyedLimiter<number>(options), enter };
}

export class Graph {
  readonly books: Books;
  readonly limiters: KeyedLimiter<number>[] = [];
  /** Set once the run must fail. */
  failed = false;
  broke = false;
  readonly #script: Script;
  readonly #plan: Plan;
  readonly #controller = new AbortController();
  readonly #shared: ReturnType<typeof limiterFor>;
  readonly #windows = new Map<string, number>();
  /** An `expand` holds any number of additions, so its window is checked by its calls and outputs. */
  readonly #outputs = new Map<string, number>();
  readonly #pipelines: Pipeline<unknown>[] = [];
  #beats = 0;
  #due: string | undefined;

  constructor(script: Script, plan: Plan) {
    this.books = new Books(script);
    this.#script = script;
    this.#plan = plan;
    this.#shared = this.#newLimiter();
  }

  run() {
    return this.#line(this.#pipelineOver(this.#source()), this.#plan.line);
  }

  #newLimiter() {
    const made = limiterFor(this.#script, this.#plan.limiter);
    this.limiters.push(made.limiter);
    return made;
  }

  #pipelineOver(source: AsyncIterable<Item>) {
    const onDrop = (item: unknown) => {
      this.books.close(item as Item, 'lost');
    };
    const items = pipeline(source, { signal: this.#controller.signal, onDrop });
    this.#pipelines.push(items);
    return items;
  }

  #beat() {
    for (const { name, held, running, emitted } of this.#pipelines.flatMap((items) => items.stats().stages)) {
      const outputs = this.#outputs.get(name);
      const inWindow = outputs === undefined ? held : Math.max(running, outputs - emitted);
      this.#script.expect(inWindow <= (this.#windows.get(name) ?? Infinity), `${name} exceeded its window`);
    }
    const { exit } = this.#plan;
    if (exit?.beat !== this.#beats++) return;
    void after(exit.delay, () => {
      if (exit.action !== 'abort') return void (this.#due = exit.action);
      this.books.exit();
      this.#controller.abort(FATAL);
    });
  }

  /** True once, after the exit's cue. */
  #isDue(action: string) {
    if (this.#due !== action) return false;
    this.#due = undefined;
    this.books.exit();
    return true;
  }

  #throwIfDue(action: string) {
    if (!this.#isDue(action)) return;
    this.failed = true;
    throw FATAL;
  }

  #source() {
    const { books } = this;
    const { source, callbackPace, line } = this.#plan;
    const script = this.#script;
    function* parts() {
      for (const pace of source) yield after(pace, () => books.pull());
    }
    let saving = false;
    return track<Part>(parts(), {
      onSettled: (item, result) => {
        books.settled(item, result, !hasStage(line, 'take') && !this.broke);
        return after(callbackPace, () => {
          this.#beat();
          this.#throwIfDue('onSettled');
          books.accounts[item.roots[0]!]!.acknowledged = true;
        });
      },
      onCheckpoint: (item, index) => {
        script.expect(!saving, 'checkpoints overlapped');
        script.expect(item.roots[0] === index && index > books.checkpoint, 'a checkpoint went back');
        script.expect(index <= books.due, 'a checkpoint passed an unfinished item');
        books.checkpoint = index;
        saving = true;
        return after(callbackPace, () => {
          saving = false;
          this.#throwIfDue('onCheckpoint');
        });
      },
    });
  }

  /** A stage's function and options. `succeed` gives the result of a call that does not throw. */
  #calls(
    plan: Calls & { kind: string; gives?: string },
    succeed: (item: Item, yields: number, context: any) => unknown,
  ) {
    const { books } = this;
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
      const { pace, yields, fails } = plan.moves[count++ % plan.moves.length]!;
      this.#script.expect(++running <= concurrency, `${name} exceeded its concurrency`);
      const leaves = [books.enter(item), keyed?.enter(keyOf(item))];
      this.#beat();
      return after(pace, () => {
        this.#beat();
        running--;
        for (const leave of leaves) leave?.();
        if (this.#isDue('fail')) throw FATAL;
        if (fails) throw FLAW;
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
      retry: retries ? { attempts: 2, backoff: 1, retryOnError: (error) => error === FLAW } : undefined,
      onError: (error, item: Item) => {
        const leave = books.enter(item);
        return after(plan.handlerPace, () => {
          leave();
          books.close(item, error === FLAW ? 'skipped' : 'lost');
          if (error !== FLAW) throw error;
        });
      },
    };
    const plain = style === 'plain' && kind !== 'expand';
    return [plain ? (item: Item) => call(item) : call, options] as [any, any];
  }

  #stage(items: Pipeline<Item>, plan: StagePlan): Pipeline<Item> {
    const { books } = this;
    const replace = (item: Item, count: number, generation = 0) => {
      const parts = range(count).map(() => books.make(item, generation));
      books.close(item);
      return parts;
    };
    function* generate(item: Item, count: number) {
      let fate: 'lost' | undefined = 'lost';
      const leave = books.enter(item);
      try {
        for (const _ of range(count)) yield books.make(item);
        fate = undefined;
      } finally {
        leave();
        books.close(item, fate);
      }
    }
    switch (plan.kind) {
      case 'map':
        return items.map(...this.#calls(plan, (item) => replace(item, 1)[0]));
      case 'filter':
        return items.filter(...this.#calls(plan, (item, yields) => yields > 0 || books.close(item)));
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

  async #line(first: Pipeline<Item>, { stages, end }: LinePlan): Promise<unknown> {
    const { books } = this;
    const items = stages.reduce((chain, plan) => this.#stage(chain, plan), first);
    if (end.kind === 'forEach') return items.forEach(...this.#calls(end, (item) => books.close(item)));
    if (end.kind === 'route') {
      let count = 0;
      const pick = (item: Item) => {
        const names = end.picks[count++ % end.picks.length]!;
        for (const _ of names) books.open(item);
        books.close(item);
        return names;
      };
      const branches = end.branches.map((branch) => (picked: Pipeline<Item>) => this.#line(picked, branch));
      return items.route(pick, Object.fromEntries(branches.entries()));
    }
    for await (const item of items) {
      const leave = books.enter(item);
      this.#beat();
      await wait(end.pace);
      leave();
      const breaks = this.#isDue('break');
      this.broke ||= breaks;
      books.close(item, breaks ? 'lost' : undefined);
      if (breaks) break;
    }
    return undefined;
  }
}
