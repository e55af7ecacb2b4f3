// Builds the real stages and the consumer for a plan. Their functions record each item in the tracker, and check the
// concurrency, key order and rate that they run under.
import { Channel, type Pipeline, RateLimiter, type StageOptions, type TaskContext } from 'millrace';
import { childrenOf, hashOf, behaviourFor, nameOf, failuresFor } from './model.js';
import type { CallFields, EndPlan, Duration, StagePlan } from './plans.js';
import { FATAL, type ChainRun } from './run.js';

/** Far longer than any duration or pause, so that only a call that hangs times out. */
const TIMEOUT = 100_000;

class ItemError {
  readonly item: unknown;

  constructor(item: unknown) {
    this.item = item;
  }
}

/** A stage's function and options. `succeed` gives the result of a call that does not throw. */
function callsFor(
  run: ChainRun,
  plan: CallFields & { kind: string },
  succeed: (item: unknown, hold: () => () => void) => unknown,
) {
  const { tracker, runner } = run;
  const { kind, concurrency, ordered, keys, onError, retry, rate } = plan;
  const keyOf = (item: unknown) => hashOf(item) % keys!;
  const attempts = new Map<string, number>();
  const active = new Set<{ item: unknown }>();
  /** The items whose key has been asked for and whose first call is still to come. */
  const queued: unknown[] = [];
  const starts: number[] = [];

  function hold(item: unknown) {
    const place = { item };
    if (keys !== undefined)
      runner.expect(
        ![...active].some((other) => keyOf(other.item) === keyOf(item)),
        `${kind} overlapped a key`,
      );
    runner.expect(active.add(place).size <= concurrency, `${kind} exceeded its concurrency`);
    return () => void active.delete(place);
  }

  function checkStart(item: unknown, attempt: number) {
    run.asked(kind);
    if (keys !== undefined && attempt === 1) {
      const [oldest] = queued.splice(
        queued.findIndex((other) => keyOf(other) === keyOf(item)),
        1,
      );
      runner.expect(Object.is(oldest, item), `${kind} took a key's items out of order`);
    }
    if (rate === undefined) return;
    const earlier = starts.at(-rate.limit) ?? -Infinity;
    runner.expect(performance.now() - earlier >= rate.interval, `${kind} exceeded its rate`);
    starts.push(performance.now());
  }

  function fn(item: unknown, { signal }: TaskContext) {
    const { duration, checksSignal } = behaviourFor(plan, item);
    const { failures, hangs } = failuresFor(plan, item);
    const attempt = (attempts.get(nameOf(item)) ?? 0) + 1;
    attempts.set(nameOf(item), attempt);
    checkStart(item, attempt);
    const release = hold(item);
    const exit = run.enter(kind, signal);

    const conclude = () => {
      exit();
      release();
      try {
        if (checksSignal || hangs) signal.throwIfAborted();
        run.failIfDue();
        if (attempt <= failures) throw new ItemError(item);
      } catch (error) {
        if (error instanceof ItemError && attempt < (retry?.attempts ?? 1))
          tracker.setRetryPending(item, true);
        else tracker.close(item, `thrown on by ${kind}`);
        throw error;
      }
      return succeed(item, () => hold(item));
    };
    if (!hangs || signal.aborted) return run.after(duration, conclude);
    return new Promise((resolve) => signal.addEventListener('abort', resolve)).then(() =>
      run.after(duration, conclude),
    );
  }

  const options: StageOptions<unknown> = {
    concurrency,
    ordered,
    key: keys === undefined ? undefined : (item) => (queued.push(item), run.mark(), keyOf(item)),
    timeout: plan.timeout ? TIMEOUT : undefined,
    rateLimiter: rate && new RateLimiter(rate),
    retry: retry && {
      ...retry,
      retryOnError: (error) => error instanceof ItemError,
      onRetry(event) {
        tracker.setRetryPending((event as { error: ItemError }).error.item, false);
        run.mark();
      },
    },
    onError:
      onError &&
      ((error) => {
        const exit = run.enter(`onError of ${kind}`, undefined, run.handlersAreWork);
        return run.after(onError.duration, () => {
          exit();
          if (error === FATAL) throw error;
        });
      }),
  };
  return [fn, options] as const;
}

function flatMapFor(run: ChainRun, plan: StagePlan & { kind: 'flatMap' }) {
  const { tracker } = run;
  function* atOnce(children: string[], hold: () => () => void) {
    const release = hold();
    try {
      for (const child of children) {
        run.asked('a read of flatMap');
        run.enter('a read of flatMap')();
        run.failIfDue();
        yield tracker.open(child);
      }
    } finally {
      release();
    }
  }
  async function* paced(children: string[], hold: () => () => void, duration: Duration) {
    const release = hold();
    try {
      for (const child of children) {
        await run.after(duration, run.enter('a read of flatMap'));
        run.failIfDue();
        yield tracker.open(child);
      }
    } finally {
      await run.after(duration, run.enter('the cleanup of flatMap', undefined, false));
      release();
    }
  }
  return callsFor(run, plan, (item, hold) => {
    const { yields, duration } = behaviourFor(plan, item);
    const children = childrenOf(item, yields);
    tracker.close(item, 'expanded');
    if (plan.gives === 'array') return children.map((child) => tracker.open(child));
    return plan.gives === 'generator' ? atOnce(children, hold) : paced(children, hold, duration);
  });
}

function transformFor(run: ChainRun, plan: StagePlan & { kind: 'through' }) {
  return async function* (items: AsyncIterable<unknown>, { signal }: TaskContext) {
    let count = 0;
    run.hasReadSignal = true;
    for await (const item of items) {
      run.tracker.close(item, 'taken by through');
      const { yields, duration } = behaviourFor(plan, item);
      for (const child of childrenOf(item, yields)) {
        await run.after(duration, run.enter('through', signal));
        run.failIfDue();
        yield run.tracker.open(child);
      }
      if (++count === plan.leavesAfter) return;
    }
  };
}

function withStage(run: ChainRun, chain: Pipeline<unknown>, plan: StagePlan): Pipeline<unknown> {
  const { tracker } = run;
  switch (plan.kind) {
    case 'map':
      return chain.map(
        ...callsFor(
          run,
          plan,
          (item) => (tracker.close(item, 'mapped'), tracker.open(childrenOf(item, 1)[0])),
        ),
      );
    case 'filter':
      return chain.filter(
        ...callsFor(run, plan, (item) => behaviourFor(plan, item).yields || tracker.close(item, 'filtered')),
      );
    case 'tap':
      return chain.tap(...callsFor(run, plan, () => 'not the item'));
    case 'flatMap': {
      const [fn, options] = flatMapFor(run, plan);
      return chain.flatMap((item, context) => fn(item, context) as unknown[], options);
    }
    case 'batch':
      return chain.batch({ size: plan.size, maxWait: plan.maxWait });
    case 'unbatch':
      return chain.flatMap((batch) => batch as unknown[]);
    case 'buffer':
      return chain.buffer(plan.size);
    case 'take':
      return chain.take(plan.count);
    case 'through':
      return chain.through(transformFor(run, plan));
  }
}

export const withStages = (run: ChainRun, first: Pipeline<unknown>, plans: StagePlan[]) =>
  plans.reduce((chain, plan) => withStage(run, chain, plan), first);

async function consume(run: ChainRun, items: AsyncIterable<unknown>, durations: Duration[]) {
  for await (const item of items) {
    run.finish(item);
    run.mark();
    const duration = durations[hashOf(item) % durations.length];
    if (duration !== undefined) await run.wait(duration);
  }
}

/** Attaches the end, and settles as the run does. */
export async function runTo(run: ChainRun, chain: Pipeline<unknown>, plan: EndPlan) {
  switch (plan.kind) {
    case 'toArray':
      return (await chain.toArray()).forEach((item) => run.finish(item));
    case 'forEach':
      return chain.forEach(...callsFor(run, plan, (item) => run.finish(item)));
    case 'reduce': {
      const count = await chain.reduce((sum: number, item, { signal }) => {
        run.asked('reduce');
        const exit = run.enter('reduce', signal);
        return run.after(
          plan.durations[sum % plan.durations.length],
          () => (exit(), run.finish(item), sum + 1),
        );
      }, 0);
      return run.runner.expect(count === run.finished.length, 'reduce lost a step');
    }
    case 'into': {
      const target = new Channel<unknown>({ capacity: plan.capacity });
      let told: unknown = 'nothing';
      let outcome: unknown;
      consume(run, target, plan.durations).then(
        () => (told = undefined),
        (error: unknown) => (told = error),
      );
      run.onOver.push(() =>
        run.runner.expect(told === outcome, 'the target was not closed as the run ended'),
      );
      return chain.into(target).catch((error: unknown) => Promise.reject((outcome = error)));
    }
    case 'for await': {
      const iterator = chain[Symbol.asyncIterator]();
      let left: Promise<unknown> | undefined;
      // Unlike a `break` statement, this can fall while a `next()` is pending.
      run.leave = () => void (left ??= iterator.return!()).catch(() => {});
      return consume(run, iterator, plan.durations).finally(() => left);
    }
  }
}
