// Real stages and ends for the plans. Their functions keep the ledger, and watch the limits that they run under.
import { Channel, type Pipeline, RateLimiter, type StageOptions, type TaskContext } from 'millrace';
import { childrenOf, hashOf, moveFor, nameOf, troubleFor } from './model.js';
import type { Calls, EndPlan, Pace, StagePlan } from './plans.js';
import { FATAL, type Trial } from './run.js';

/** Far beyond every pace and pause, so that only a call that hangs meets it. */
const TIMEOUT = 100_000;

class Flaw {
  readonly item: unknown;

  constructor(item: unknown) {
    this.item = item;
  }
}

/** A stage's function and options. `succeed` gives the result of a call that does not throw. */
function callsFor(
  trial: Trial,
  plan: Calls & { kind: string },
  succeed: (item: unknown, hold: () => () => void) => unknown,
) {
  const { ledger, script } = trial;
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
      script.expect(
        ![...active].some((other) => keyOf(other.item) === keyOf(item)),
        `${kind} overlapped a key`,
      );
    script.expect(active.add(place).size <= concurrency, `${kind} exceeded its concurrency`);
    return () => void active.delete(place);
  }

  function checkStart(item: unknown, attempt: number) {
    trial.asked(kind);
    if (keys !== undefined && attempt === 1) {
      const [oldest] = queued.splice(
        queued.findIndex((other) => keyOf(other) === keyOf(item)),
        1,
      );
      script.expect(Object.is(oldest, item), `${kind} took a key's items out of order`);
    }
    if (rate === undefined) return;
    const earlier = starts.at(-rate.limit) ?? -Infinity;
    script.expect(performance.now() - earlier >= rate.interval, `${kind} exceeded its rate`);
    starts.push(performance.now());
  }

  function fn(item: unknown, { signal }: TaskContext) {
    const { pace, heedsSignal } = moveFor(plan, item);
    const { failures, hangs } = troubleFor(plan, item);
    const attempt = (attempts.get(nameOf(item)) ?? 0) + 1;
    attempts.set(nameOf(item), attempt);
    checkStart(item, attempt);
    const release = hold(item);
    const exit = trial.enter(kind, signal);

    const conclude = () => {
      exit();
      release();
      try {
        if (heedsSignal || hangs) signal.throwIfAborted();
        trial.failIfDue();
        if (attempt <= failures) throw new Flaw(item);
      } catch (error) {
        if (error instanceof Flaw && attempt < (retry?.attempts ?? 1)) ledger.doubt(item, true);
        else ledger.close(item, `thrown on by ${kind}`);
        throw error;
      }
      return succeed(item, () => hold(item));
    };
    if (!hangs || signal.aborted) return trial.after(pace, conclude);
    return new Promise((resolve) => signal.addEventListener('abort', resolve)).then(() =>
      trial.after(pace, conclude),
    );
  }

  const options: StageOptions<unknown> = {
    concurrency,
    ordered,
    key: keys === undefined ? undefined : (item) => (queued.push(item), trial.beat(), keyOf(item)),
    timeout: plan.timeout ? TIMEOUT : undefined,
    rateLimiter: rate && new RateLimiter(rate),
    retry: retry && {
      ...retry,
      retryOnError: (error) => error instanceof Flaw,
      onRetry(event) {
        ledger.doubt((event as { error: Flaw }).error.item, false);
        trial.beat();
      },
    },
    onError:
      onError &&
      ((error) => {
        const exit = trial.enter(`onError of ${kind}`, undefined, trial.handlersAreWork);
        return trial.after(onError.pace, () => {
          exit();
          if (error === FATAL) throw error;
        });
      }),
  };
  return [fn, options] as const;
}

function flatMapFor(trial: Trial, plan: StagePlan & { kind: 'flatMap' }) {
  const { ledger } = trial;
  function* atOnce(children: string[], hold: () => () => void) {
    const release = hold();
    try {
      for (const child of children) {
        trial.asked('a read of flatMap');
        trial.enter('a read of flatMap')();
        trial.failIfDue();
        yield ledger.open(child);
      }
    } finally {
      release();
    }
  }
  async function* paced(children: string[], hold: () => () => void, pace: Pace) {
    const release = hold();
    try {
      for (const child of children) {
        await trial.after(pace, trial.enter('a read of flatMap'));
        trial.failIfDue();
        yield ledger.open(child);
      }
    } finally {
      await trial.after(pace, trial.enter('the cleanup of flatMap', undefined, false));
      release();
    }
  }
  return callsFor(trial, plan, (item, hold) => {
    const { yields, pace } = moveFor(plan, item);
    const children = childrenOf(item, yields);
    ledger.close(item, 'expanded');
    if (plan.gives === 'array') return children.map((child) => ledger.open(child));
    return plan.gives === 'generator' ? atOnce(children, hold) : paced(children, hold, pace);
  });
}

function transformFor(trial: Trial, plan: StagePlan & { kind: 'through' }) {
  return async function* (items: AsyncIterable<unknown>, { signal }: TaskContext) {
    let count = 0;
    trial.lent = true;
    for await (const item of items) {
      trial.ledger.close(item, 'taken by through');
      const { yields, pace } = moveFor(plan, item);
      for (const child of childrenOf(item, yields)) {
        await trial.after(pace, trial.enter('through', signal));
        trial.failIfDue();
        yield trial.ledger.open(child);
      }
      if (++count === plan.leavesAfter) return;
    }
  };
}

function withStage(trial: Trial, chain: Pipeline<unknown>, plan: StagePlan): Pipeline<unknown> {
  const { ledger } = trial;
  switch (plan.kind) {
    case 'map':
      return chain.map(
        ...callsFor(
          trial,
          plan,
          (item) => (ledger.close(item, 'mapped'), ledger.open(childrenOf(item, 1)[0])),
        ),
      );
    case 'filter':
      return chain.filter(
        ...callsFor(trial, plan, (item) => moveFor(plan, item).yields || ledger.close(item, 'filtered')),
      );
    case 'tap':
      return chain.tap(...callsFor(trial, plan, () => 'not the item'));
    case 'flatMap': {
      const [fn, options] = flatMapFor(trial, plan);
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
      return chain.through(transformFor(trial, plan));
  }
}

export const withStages = (trial: Trial, first: Pipeline<unknown>, plans: StagePlan[]) =>
  plans.reduce((chain, plan) => withStage(trial, chain, plan), first);

async function consume(trial: Trial, items: AsyncIterable<unknown>, paces: Pace[]) {
  for await (const item of items) {
    trial.finish(item);
    trial.beat();
    const pace = paces[hashOf(item) % paces.length];
    if (pace !== undefined) await trial.wait(pace);
  }
}

/** Attaches the end, and settles as the run does. */
export async function runTo(trial: Trial, chain: Pipeline<unknown>, plan: EndPlan) {
  switch (plan.kind) {
    case 'toArray':
      return (await chain.toArray()).forEach((item) => trial.finish(item));
    case 'forEach':
      return chain.forEach(...callsFor(trial, plan, (item) => trial.finish(item)));
    case 'reduce': {
      const count = await chain.reduce((sum: number, item, { signal }) => {
        trial.asked('reduce');
        const exit = trial.enter('reduce', signal);
        return trial.after(plan.paces[sum % plan.paces.length], () => (exit(), trial.finish(item), sum + 1));
      }, 0);
      return trial.script.expect(count === trial.finished.length, 'reduce lost a step');
    }
    case 'into': {
      const target = new Channel<unknown>({ capacity: plan.capacity });
      let told: unknown = 'nothing';
      let outcome: unknown;
      consume(trial, target, plan.paces).then(
        () => (told = undefined),
        (error: unknown) => (told = error),
      );
      trial.onOver.push(() =>
        trial.script.expect(told === outcome, 'the target was not closed as the run ended'),
      );
      return chain.into(target).catch((error: unknown) => Promise.reject((outcome = error)));
    }
    case 'for await': {
      const iterator = chain[Symbol.asyncIterator]();
      let left: Promise<unknown> | undefined;
      // Unlike a `break` statement, this can fall while a `next()` is pending.
      trial.leave = () => void (left ??= iterator.return!()).catch(() => {});
      return consume(trial, iterator, plan.paces).finally(() => left);
    }
  }
}
