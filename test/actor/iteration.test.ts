// How an iteration ends when neither its reader nor its generator has ended it.
import { getEventListeners } from 'node:events';
import { ActorMap, controlOf, sleep, StoppedError, supervise } from 'millrace';
import { describe, expect, it } from 'vitest';
import { KINDS, Puppet } from '../support/actors.js';
import { advance, flush, gate, throws, track, useFakeTime } from '../support/async.js';

useFakeTime();

const MAKERS: typeof KINDS = {
  ...KINDS,
  'a map of supervisors': (factory, options) => new ActorMap(() => supervise(factory), options).get(0),
};

const endless = (log: string[] = []) =>
  async function* () {
    try {
      for (;;) yield 1;
    } finally {
      log.push('closed');
    }
  };

/** A generator that returns normally when its signal aborts. */
async function* polite(context) {
  await sleep(Infinity, context.call).catch(() => {});
  yield* [];
}

describe.each(['concurrent', 'stepwise'])('%s', (mode) => {
  describe.each(Object.entries(MAKERS))('in %s', (_, make) => {
    const setUp = () => make((context) => new Puppet(context), { [mode]: ['other'] });

    it.each(['drain', 'abort'] as const)('rejects every step after a %s', async (how) => {
      const ref = setUp();
      const [open, unopened] = [await ref.other(endless()), await ref.other(endless())];
      await open.next();
      await controlOf(ref).stop({ mode: how });
      for (const iterator of [open, open, unopened])
        await expect(iterator.next()).rejects.toBeInstanceOf(StoppedError);
      expect(await open.return()).toEqual({ done: true });
    });

    it('rejects though its generator returns on the abort', async () => {
      const ref = setUp();
      const step = track((await ref.other(polite)).next());
      await flush();
      await controlOf(ref).stop({ mode: 'abort' });
      await flush();
      expect(step.error).toBeInstanceOf(StoppedError);
    });

    it('stays complete after a later abort, and leaves no listener', async () => {
      const ref = setUp();
      const { signal } = new AbortController();
      const iterator = await controlOf(ref)
        .with({ signal })
        .other(async function* () {});
      await iterator.next();
      await controlOf(ref).stop({ mode: 'abort' });
      expect([await iterator.next(), getEventListeners(signal, 'abort')]).toEqual([{ done: true }, []]);
    });
  });

  it.each(['map', 'ref'])('listed by the %s, keeps its key alive until its signal aborts', async (who) => {
    const listed = (by: string) => (by === who ? { [mode]: ['other'] } : {});
    const map = new ActorMap(() => supervise((context) => new Puppet(context), listed('ref')), {
      ...listed('map'),
      idleTimeout: 100,
    });
    const [log, caller] = [[], new AbortController()];
    const iterator = await controlOf(map.get(0)).with({ signal: caller.signal }).other(endless(log));
    await iterator.next();
    await advance(1000);
    caller.abort('gone');
    await flush();
    expect([log, map.has(0)]).toEqual([['closed'], true]);
    await advance(100);
    expect([map.has(0), map.stats().failed]).toEqual([false, 0]);
    await expect(iterator.next()).rejects.toBe('gone');
  });
});

it('rejects a concurrent step whose generator returns on a restart', async () => {
  const ref = supervise((context) => new Puppet(context), { concurrent: ['other'] });
  const step = track((await ref.other(polite)).next());
  track(ref.run(throws('why')));
  await flush();
  expect(step.error).toBeInstanceOf(StoppedError);
});

it('rejects a concurrent step that is requested while an abort waits for the running call', async () => {
  const ref = supervise((context) => new Puppet(context), { concurrent: ['other'] });
  const iterator = await ref.other(endless());
  track(ref.run(() => gate().promise));
  await flush();
  track(controlOf(ref).stop({ mode: 'abort' }));
  await expect(iterator.next()).rejects.toBeInstanceOf(StoppedError);
});
