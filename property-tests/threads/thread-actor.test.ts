// Checks that an actor in a thread behaves like a local actor. Both get random asks, tells and aborts. Each call must
// take effect once and in order, and a failure must affect only its own call.
import { Worker } from 'node:worker_threads';
import * as fc from 'fast-check';
import { actor, controlOf } from 'millrace';
import { threadActor } from 'millrace/threads';
import { afterAll, expect, it } from 'vitest';
import { flush } from '../../test/support/async.js';
import { Subject } from '../../test/threads/subject.js';
import { settings } from '../support/settings.js';

const call = fc.record({
  method: fc.constantFrom('note', 'note', 'note', 'noteLater', 'echo', 'raise'),
  operation: fc.constantFrom('ask', 'ask', 'tell'),
  value: fc.oneof(
    fc.integer(),
    fc.jsonValue({ maxDepth: 2 }),
    fc.anything({ maxDepth: 1, withMap: true, withSparseArray: true }),
  ),
  abort: fc.constantFrom('never', 'never', 'never', 'before', 'at once', 'after a turn'),
  /** What the caller does before the next call. */
  next: fc.constantFrom('nothing', 'nothing', 'nothing', 'nothing', 'waits', 'flushes'),
});
type Call = typeof call extends fc.Arbitrary<infer C> ? C : never;

const errors: unknown[] = [];
const options = { capacity: 4, onError: (error: unknown) => errors.push(error) };
const spawn = () => new Worker(new URL('../../test/threads/worker.js', import.meta.url), { execArgv: [] });
const ACTORS: Record<string, any> = {
  local: actor(new Subject(undefined), options),
  thread: threadActor(spawn, options),
};

afterAll(() => Promise.all(Object.values(ACTORS).map((ref) => controlOf(ref).stop())));

/** What a call gives when it is not aborted. */
function expected({ method, operation }: Call, message: unknown) {
  if (operation === 'tell') return { value: undefined };
  return method === 'raise'
    ? { error: message }
    : { value: method === 'echo' ? message : expect.any(Number) };
}

async function check(ref: any, calls: Call[]) {
  const outcomes: Promise<{ value?: unknown; error?: unknown }>[] = [];
  const messages = structuredClone(calls.map(({ value }, id) => ({ id, value })));
  errors.length = 0;
  for (const [id, { method, operation, abort, next }] of calls.entries()) {
    const controller = new AbortController();
    if (abort === 'before') controller.abort('aborted');
    const target = controlOf(ref).with(controller);
    const made = (operation === 'ask' ? (target as any) : controlOf(target).tell)[method](messages[id]);
    outcomes.push(
      made.then(
        (value) => ({ value }),
        (error) => ({ error }),
      ),
    );
    if (abort === 'at once') controller.abort('aborted');
    if (abort === 'after a turn') void flush().then(() => controller.abort('aborted'));
    if (next !== 'nothing') await (next === 'waits' ? outcomes[id] : flush());
  }
  const results = await Promise.all(outcomes);
  const noted = (await ref.takeNotes()).map(({ id }) => id);
  const told = errors.map(({ id }: any) => id);

  for (const [id, one] of calls.entries()) {
    const aborted = results[id]!.error === 'aborted';
    if (aborted) expect(one.abort).not.toBe('never');
    else expect(results[id]).toEqual(expected(one, messages[id]));
    // Only an ask that was aborted later may have been running by then.
    if (aborted && one.operation === 'ask' && one.abort === 'after a turn') continue;
    expect(noted.includes(id)).toBe(!aborted && one.method.startsWith('note'));
    expect(told.includes(id)).toBe(!aborted && one.method === 'raise' && one.operation === 'tell');
  }
  for (const ids of [noted, told]) expect(ids).toEqual([...new Set<number>(ids)].sort((a, b) => a - b));
  expect(controlOf(ref).stats()).toMatchObject({ running: 0, queued: 0, waiting: 0, restarts: 0 });
}

it.each(Object.keys(ACTORS))(
  'a %s actor runs each call once and in order, and a failure or abort affects only its own call',
  (kind) =>
    fc.assert(
      fc.asyncProperty(fc.array(call, { maxLength: 40, size: 'max' }), (calls) => check(ACTORS[kind], calls)),
      settings,
    ),
);
