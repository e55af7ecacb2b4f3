// Checks that diagnostics report every deadlock, and nothing else. A random program is a tree of calls into actors,
// locks and queues, and runs in a fixed order. So the same program with diagnostics off gives the right answer: a cycle
// is real exactly when a call in that run never settles.
import { deepStrictEqual as same, ok } from 'node:assert';
import * as fc from 'fast-check';
import { actor, ActorMap, AsyncLazy, controlOf, DeadlockError, Mutex, Semaphore, TaskQueue } from 'millrace';
import { dump, enableDiagnostics } from 'millrace/debug';
import { test } from 'vitest';
import { flush, gate, microtasks, track, useFakeTime } from '../../test/support/async.js';
import { settings } from '../support/settings.js';

useFakeTime();

const parts = fc.record({
  kind: fc.constantFrom('actor', 'actor', 'key', 'mutex', 'semaphore', 'semaphore', 'lazy', 'queue'),
  size: fc.integer({ min: 1, max: 3 }),
  capacity: fc.constantFrom(0, 1, Infinity),
});
type Part = typeof parts extends fc.Arbitrary<infer P> ? P : never;

interface Call {
  readonly to: number;
  readonly tells: boolean;
  readonly weight: number;
  /** The number of microtasks before the call is made. With `'flush'`, the call waits until nothing else can run. */
  readonly delay: number | 'flush';
  /** `'afterReturn'` is made in the caller's async context, but only after the caller has returned. */
  readonly mode: 'awaited' | 'afterReturn' | 'unawaited';
  /** Whether the calls of `body` are made side by side. */
  readonly together: boolean;
  readonly body: readonly Call[];
}

function callsOf(modes: Call['mode'][], depth: number): fc.Arbitrary<Call> {
  return fc.record({
    to: fc.nat(11),
    tells: fc.constantFrom(false, false, true),
    weight: fc.constantFrom(1, 1, 2, 3),
    delay: fc.constantFrom<Call['delay']>(0, 0, 1, 2, 5, 'flush'),
    mode: fc.constantFrom(...modes),
    together: fc.boolean(),
    body: depth === 0 ? fc.constant([]) : fc.array(callsOf(modes, depth - 1), { maxLength: 2 }),
  });
}

const layouts = fc.array(parts, { minLength: 2, maxLength: 6 });
const programsOf = (...modes: Call['mode'][]) => fc.array(callsOf(modes, 3), { minLength: 1, maxLength: 4 });

type Body = () => Promise<void>;
const isActor = ({ kind }: Part) => kind === 'actor' || kind === 'key';

/** Creates a part, and returns the function that runs a body inside that part. */
function create({ kind, size, capacity }: Part, name: string): (call: Call, body: Body) => Promise<unknown> {
  switch (kind) {
    case 'actor':
    case 'key': {
      const target = { run: (body: Body) => body() };
      const options = { name, capacity };
      const ref = kind === 'actor' ? actor(target, options) : new ActorMap(() => target, options).get(0);
      return ({ tells }, body) => (tells ? controlOf(ref).tell.run(body) : ref.run(body));
    }
    case 'mutex': {
      const mutex = new Mutex({ name });
      return (_, body) => mutex.run(body);
    }
    case 'semaphore': {
      const semaphore = new Semaphore(size, { name });
      return ({ weight }, body) => semaphore.run(body, { weight: Math.min(weight, size) });
    }
    case 'queue': {
      const queue = new TaskQueue({ name, concurrency: size, capacity });
      return ({ tells }, body) => (tells ? queue.enqueue(body) : queue.run(body));
    }
    case 'lazy': {
      let latest: Body;
      // Most factories fail in the end, because an AsyncLazy that has its value never makes anyone wait again.
      const lazy = new AsyncLazy(() => latest().then(() => size === 1 || Promise.reject('no value')), {
        name,
      });
      return (_, body) => ((latest = body), lazy.get());
    }
  }
}

/** Calls are named by their paths in the tree. */
async function execute(layout: Part[], program: readonly Call[]) {
  const enter = layout.map((part, index) => create(part, `part ${index}`));
  const pending = new Set<string>();
  const reports: { path: string; message: string; from: number | undefined; atOnce: boolean }[] = [];
  let parked: { ready: () => boolean; open: () => void }[] = [];

  function park(ready: () => boolean) {
    const { promise, open } = gate();
    parked.push({ ready, open });
    return promise;
  }

  async function make(call: Call, path: string, from: number | undefined) {
    if (call.delay === 'flush') await park(() => true);
    else if (call.delay > 0) await microtasks(call.delay - 1);
    const to = call.to % layout.length;
    pending.add(path);
    const promise = enter[to]!(call, () => perform(call, path, to));
    const result = track(promise);
    // One microtask for the detector to see that the caller has not returned, and one for the rejection.
    await microtasks(2);
    const atOnce = result.status === 'rejected';
    await promise.catch((error: unknown) => {
      if (error instanceof DeadlockError) reports.push({ path, message: error.message, from, atOnce });
      else same(error, 'no value');
    });
    pending.delete(path);
  }

  async function perform({ body, together }: Call, path: string, inside: number) {
    let returned = false;
    const awaited: Promise<void>[] = [];
    for (const [index, call] of body.entries()) {
      const start = () => make(call, `${path}.${index}`, inside);
      if (call.mode === 'afterReturn') void park(() => returned).then(start);
      else if (call.mode === 'unawaited') void start();
      else if (together) awaited.push(start());
      else await start();
    }
    await Promise.all(awaited);
    returned = true;
  }

  program.forEach((call, index) => void make(call, `${index}`, undefined));
  for (;;) {
    await flush();
    const due = parked.filter(({ ready }) => ready());
    if (due.length === 0) return { hung: [...pending], reports };
    parked = parked.filter((one) => !due.includes(one));
    for (const { open } of due) open();
  }
}

async function diagnose(layout: Part[], program: readonly Call[]) {
  using _ = enableDiagnostics();
  const { hung, reports } = await execute(layout, program);
  same(hung, [], 'a deadlock went unreported');
  same(dump(), '0 blocked waits.');
  return reports;
}

test('diagnostics reject a call exactly when the program would hang without them', async () => {
  await fc.assert(
    fc.asyncProperty(
      layouts,
      programsOf('awaited', 'awaited', 'awaited', 'afterReturn'),
      async (layout, program) => {
        const { hung } = await execute(layout, program);
        const reports = await diagnose(layout, program);
        same(reports.length > 0, hung.length > 0, 'the reports and the hangs disagree');
        // The two runs are the same only until the first report.
        if (reports[0]) ok(hung.includes(reports[0].path), 'the rejected call would have settled');
        for (const { message, from, atOnce } of reports) {
          const cycle = message.split('\n')[0]!.match(/part \d/g)!;
          ok(atOnce, 'the rejection came late');
          same([cycle.at(-2), cycle.at(-1)], [`part ${from}`, cycle[0]], 'the message spells another cycle');
        }
      },
    ),
    settings,
  );
});

/** Keeps the calls that cannot close a cycle: calls to a later part, and calls for which the caller does not wait. */
function acyclic(layout: Part[], calls: readonly Call[], from: number): Call[] {
  return calls.flatMap((call) => {
    let to = call.to % layout.length;
    const part = layout[to]!;
    const free = call.mode === 'afterReturn' || (call.tells && isActor(part) && part.capacity === Infinity);
    if (!free && to <= from) to = from + 1;
    return to < layout.length ? { ...call, to, body: acyclic(layout, call.body, to) } : [];
  });
}

test('diagnostics report nothing when the waits form no cycle, even if tells and later calls go back to a caller', async () => {
  await fc.assert(
    fc.asyncProperty(
      layouts,
      programsOf('awaited', 'awaited', 'afterReturn', 'unawaited'),
      async (layout, program) => {
        same(await diagnose(layout, acyclic(layout, program, -1)), []);
      },
    ),
    settings,
  );
});
