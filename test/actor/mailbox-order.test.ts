import { ActiveObject, actor, ActorMap, controlOf, PauseTokenSource } from 'millrace';
import { dump, enableDiagnostics } from 'millrace/debug';
import { describe, expect, it, vi } from 'vitest';
import { Puppet } from '../support/actors.js';
import { flush, gate, track } from '../support/async.js';
import { failureOf } from '../support/explore.js';

const puppet = (context) => new Puppet(context);

it('lets no call overtake a blocked call when a pause ends', async () => {
  const handler = vi.fn<(message: string) => void>();
  const pause = new PauseTokenSource();
  const object = new ActiveObject(handler, { capacity: 0, pause: pause.token });
  await pause.pause();
  const first = object.tell('first');
  pause.resume();
  await Promise.all([first, object.tell('second'), object.stop()]);
  expect(handler.mock.calls.map(([message]) => message)).toEqual(['first', 'second']);
});

describe('a tell of a concurrent method', () => {
  it.each<[string, () => any[]]>([
    ['the actor', () => ((ref) => [ref, controlOf(ref).tell])(actor(puppet, { concurrent: ['other'] }))],
    [
      'a map that passes calls on as tells',
      () =>
        ((ref) => [ref, new ActorMap(() => controlOf(ref).tell, { concurrent: ['other'] }).get(0)])(
          actor(puppet),
        ),
    ],
  ])('skips the mailbox if it is listed by %s', async (_, make) => {
    const [ref, teller] = make();
    const work = vi.fn();
    track(ref.run(() => gate().promise));
    await teller.other(work);
    await flush();
    expect(work).toHaveBeenCalledOnce();
  });

  it('is named as a tell in the error when it is refused', async () => {
    const control = controlOf(actor(puppet, { concurrent: ['other'] }));
    await control.stop();
    await expect(control.tell.other(() => {})).rejects.toThrow('tell on Puppet failed');
  });
});

it("makes a step wait for the running call of an inner map's key", async () => {
  const busy = gate();
  const inner = new ActorMap(() => ({
    block: () => busy.promise,
    async *count() {
      yield 1;
    },
  }));
  const outer = new ActorMap((key) => inner.get(key), { stepwise: ['count'] });
  const numbers = await outer.get(0).count();
  track(inner.get(0).block());
  const step = track(numbers.next());
  await flush();
  expect(step.status).toBe('pending');
  busy.open();
  await flush();
  expect(step.value).toEqual({ value: 1, done: false });
});

it("counts a map's actors in the dump of its stop", async () => {
  using _ = enableDiagnostics();
  const busy = gate();
  const map = new ActorMap((_key, context) => new Puppet(context));
  for (const key of [0, 1]) track(map.get(key).run(() => busy.promise));
  const stop = map.stop();
  expect(dump()).toContain('stop on ActorMap (2 actors)');
  busy.open();
  await stop;
});

it.each<[string, () => Promise<unknown>]>([
  ['tell on ActiveObject', () => new ActiveObject(() => {}).tell(0)],
  [
    'ask on ActiveObject',
    () => ((object) => (object.tryTell(0), object.ask(0, { timeout: 0 })))(new ActiveObject(() => {})),
  ],
  ['stop on ActorMap', () => controlOf(new ActorMap(() => ({})).get(0)).stop()],
  ['spawn on Puppet', () => actor(puppet).run(({ spawn }) => spawn('no task' as never))],
])("names %s in an exploration's timeline, though it had no need to wait", async (name, call) => {
  const { message } = await failureOf(() => call().finally(() => Promise.reject('the end')), { runs: 1 });
  expect(message).toContain(`${name} resumes`);
});
