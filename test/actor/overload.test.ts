// What is particular to actors about `maxWaiting`, `waitTimeout` and `runTimeout`. test/rules/ has the general rules.
import {
  ActiveObject,
  ActorMap,
  controlOf,
  OverflowError,
  PauseTokenSource,
  sleep,
  supervise,
  TimeoutError,
} from 'millrace';
import { describe, expect, it, vi } from 'vitest';
import { KINDS, Puppet } from '../support/actors.js';
import { advance, flush, gate, range, throws, track, useFakeTime } from '../support/async.js';

useFakeTime();

const nothing = () => {};
const statuses = (calls: { status: string }[]) => calls.map(({ status }) => status);

describe('maxWaiting', () => {
  it('does not count the call that is about to start', async () => {
    const object = new ActiveObject(nothing, { maxWaiting: 1 });
    const calls = range(3).map(() => track(object.ask(undefined)));
    await flush();
    expect(statuses(calls)).toEqual(['resolved', 'resolved', 'rejected']);
  });

  it('refuses a tell only if the mailbox is full', async () => {
    const object = new ActiveObject(() => gate().promise, { capacity: 2, maxWaiting: 0 });
    const calls = range(3).map(() => track(object.tell(undefined)));
    await flush();
    expect(statuses(calls)).toEqual(['resolved', 'resolved', 'rejected']);
    expect(object.stats().refused).toBe(1);
  });

  it('counts each key of a map separately, and keeps the refusals of a key that has stopped', async () => {
    const map = new ActorMap(() => ({ ping: nothing }), { maxWaiting: 1 });
    const calls = ['a', 'a', 'b'].map((key) => track(map.get(key).ping()));
    await flush();
    expect(statuses(calls)).toEqual(['resolved', 'rejected', 'resolved']);
    await map.stop();
    expect(map.stats()).toMatchObject({ actors: 0, refused: 1, handled: 2 });
  });

  it('of 0 still lets a call build its key', async () => {
    const map = new ActorMap(() => ({ ping: () => 'pong' }), { maxWaiting: 0 });
    expect(await map.get('a').ping()).toBe('pong');
  });

  it('limits the concurrent calls that wait for a pause to end', async () => {
    const pause = new PauseTokenSource();
    const ref = KINDS['actor']!((context) => new Puppet(context), {
      concurrent: ['other'],
      maxWaiting: 1,
      pause: pause.token,
    });
    await Promise.all(range(3).map(() => ref.other(nothing)));
    await pause.pause();
    const calls = range(2).map(() => track(ref.other(nothing)));
    await flush();
    expect(calls[1]!.error).toBeInstanceOf(OverflowError);
    expect(controlOf(ref).stats()).toMatchObject({ waiting: 1, refused: 1 });
  });
});

describe('a call that a map refuses', () => {
  it.each([{ signal: AbortSignal.abort() }, { timeout: 0 }, { waitTimeout: 0 }])(
    'with %o makes no actor',
    async (options) => {
      const factory = vi.fn(() => ({ ping: nothing }));
      const map = new ActorMap(factory);
      const call = track(controlOf(map.get('a')).with(options).ping());
      expect([map.has('a'), map.stats().actors]).toEqual([false, 0]);
      await flush();
      expect([call.status, factory.mock.calls.length]).toEqual(['rejected', 0]);
    },
  );
});

it('with() keeps the timeouts of an earlier with() that it does not override', async () => {
  const ref = KINDS['actor']!((context) => new Puppet(context));
  const limited = controlOf(controlOf(ref).with({ runTimeout: 10 })).with({ waitTimeout: 100 });
  const call = track(limited.run(({ call }) => sleep(50, call)));
  await advance(10);
  expect(call.error.message).toContain('10 ms of running');
});

it("the backoff of a map's supervised target counts as waiting, and not as running", async () => {
  const ref = new ActorMap(() => supervise((context) => new Puppet(context), { backoff: 100 })).get(0);
  await ref.run(throws('why')).catch(flush);
  const impatient = track(controlOf(ref).with({ waitTimeout: 20 }).run(nothing));
  const patient = track(controlOf(ref).with({ runTimeout: 20 }).run(nothing));
  await advance(100);
  expect(impatient.error).toBeInstanceOf(TimeoutError);
  expect(patient.status).toBe('resolved');
});
