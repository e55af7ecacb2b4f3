import { randomUUID } from 'node:crypto';
import { runInThisContext } from 'node:vm';
// The options `concurrent` and `stepwise`.
import { once } from 'node:events';
import { Readable } from 'node:stream';
import { actor, ActorMap, controlOf, PauseTokenSource, sleep, StoppedError, supervise } from 'millrace';
import { describe, expect, it, vi } from 'vitest';
import { KINDS, Puppet } from '../support/actors.js';
import { advance, flush, gate, range, throws, track, useFakeTime } from '../support/async.js';

useFakeTime();

async function drain(iterable) {
  const items: unknown[] = [];
  for await (const item of await iterable) items.push(item);
  return items;
}

describe.each(Object.entries(KINDS))('%s', (_, make) => {
  function setUp(mode: string, options = {}) {
    const log: string[] = [];
    const ref = make((context) => new Puppet(context, log), { [mode]: ['other'], ...options });
    return { ref, log, control: controlOf(ref) };
  }

  /** A generator that logs its end, and whose steps each take `ms`. */
  const counting = (log: string[], ms = 10) =>
    async function* ({ call }) {
      try {
        for (let n = 0; ; n++) yield sleep(ms, call).then(() => n);
      } finally {
        log.push('closed');
      }
    };

  describe('concurrent', () => {
    it("runs while a slow call and a full mailbox block other calls, and never in the caller's stack", async () => {
      const { ref, control } = setUp('concurrent', { capacity: 0 });
      for (const _ of range(2)) track(ref.run(() => gate().promise));
      const read = vi.fn(() => 'read');
      const result = ref.other(read);
      expect(read).not.toHaveBeenCalled();
      expect(await result).toBe('read');
      track(ref.other(() => gate().promise));
      await flush();
      expect(control.stats()).toMatchObject({ running: 2, waiting: 1, handled: 1 });
    });

    it('is waited for by a drain, and aborted by an abort or by its caller', async () => {
      const { ref, log, control } = setUp('concurrent');
      const hang = ({ call }) => sleep(Infinity, call);
      const [hasty, patient] = [track(control.with({ timeout: 5 }).other(hang)), track(ref.other(hang))];
      const stopped = track(control.stop({ gracePeriod: 50 }));
      await advance(49);
      expect([hasty.error.name, control.stats().running, log]).toEqual(['TimeoutError', 1, []]);
      await advance(1);
      expect([patient.error, stopped.status, log]).toEqual([
        expect.any(StoppedError),
        'resolved',
        ['disposed'],
      ]);
    });

    it('waits during a pause, and delays a pause while running', async () => {
      const source = new PauseTokenSource();
      const { ref } = setUp('concurrent', { pause: source.token });
      track(ref.other(() => sleep(10)));
      await flush();
      const pausing = track(source.pause());
      const read = track(ref.other(() => {}));
      await advance(9);
      expect(pausing.status).toBe('pending');
      await advance(50);
      expect([pausing.status, read.status]).toEqual(['resolved', 'pending']);
      source.resume();
      await flush();
      expect(read.status).toBe('resolved');
    });

    it.each(Object.keys(KINDS))('returns a ref from %s unchanged', async (kind) => {
      const cursor = KINDS[kind]!(() => ({ next() {}, throw() {} }) as never);
      expect((await setUp('concurrent').ref.other(() => cursor)) === cursor).toBe(true);
    });

    it('accepts only as many tells as the mailbox holds during a pause', async () => {
      const source = new PauseTokenSource();
      const { ref, control } = setUp('concurrent', { pause: source.token, capacity: 2 });
      await ref.run(() => {});
      await source.pause();
      const ran: unknown[] = [];
      const tell = (n, options = {}) => track(controlOf(control.with(options)).tell.other(() => ran.push(n)));
      const tells = [tell(0), tell(1), tell(2, { timeout: 0 }), tell(3, { timeout: 5 }), tell(4)];
      await advance(5);
      expect(tells.map(({ status }) => status).join()).toBe('resolved,resolved,rejected,rejected,pending');
      expect(control.stats().waiting).toBe(1);
      source.resume();
      await flush();
      expect([ran, tells[4]!.status, control.stats().waiting]).toEqual([[0, 1, 4], 'resolved', 0]);
    });

    it('rejects a blocked tell on an abort, and drops the accepted tell', async () => {
      const source = new PauseTokenSource();
      const { control } = setUp('concurrent', { pause: source.token, capacity: 1 });
      await source.pause();
      const onError = vi.fn();
      const tells = range(2).map(() => track(control.tell.other(onError)));
      await control.stop({ mode: 'abort' });
      expect([tells[0]!.status, tells[1]!.error, onError.mock.calls]).toEqual([
        'resolved',
        expect.any(StoppedError),
        [],
      ]);
    });

    it("gives a tell's failure to onError", async () => {
      const onError = vi.fn();
      await setUp('concurrent', { onError }).control.tell.other(throws('why'));
      await flush();
      expect(onError.mock.calls).toEqual([['why']]);
    });

    it("ends a generator's iteration on a stop, before the disposal", async () => {
      const { ref, log, control } = setUp('concurrent');
      const waiting = track(drain(ref.other(counting(log))));
      const suspended = await ref.other(counting(log, 0));
      track(suspended.next());
      await advance(25);
      await control.stop();
      await flush();
      expect([waiting.error, log]).toEqual([expect.any(StoppedError), ['closed', 'closed', 'disposed']]);
      await expect(suspended.next()).rejects.toBeInstanceOf(StoppedError);
    });

    it('closes a generator whose caller has timed out, and lets for…of read a synchronous generator', async () => {
      const { ref, log, control } = setUp('concurrent');
      const hasty = track(drain(control.with({ timeout: 5 }).other(counting(log))));
      await advance(5);
      expect([hasty.error.name, log]).toEqual(['TimeoutError', ['closed']]);
      expect([
        ...(await ref.other(function* () {
          yield* range(2);
        })),
      ]).toEqual(range(2));
    });
  });

  describe('stepwise', () => {
    it('runs each step exclusively, so that no update is lost', async () => {
      const { ref } = setUp('stepwise');
      let count = 0;
      async function* increments() {
        for (const _ of range(2)) {
          const before = count;
          await sleep(1);
          yield (count = before + 1);
        }
      }
      const results = track(Promise.all(range(2).map(() => drain(ref.other(increments)))));
      await advance(4);
      expect(results.value).toEqual([
        [1, 3],
        [2, 4],
      ]);
    });

    it('closes the generator in mailbox order when its reader returns, or its step times out', async () => {
      const { ref, log, control } = setUp('stepwise');
      const iterator = await ref.other(counting(log, 0));
      track(iterator.next());
      await advance(0);
      track(ref.run(() => sleep(10).then(() => log.push('turn'))));
      track(iterator.return());
      await advance(10);
      const deaf = (context) => counting(log)({ ...context, call: undefined });
      const hasty = track(drain(control.with({ timeout: 5 }).other(deaf)));
      await advance(10);
      expect([hasty.error.name, log]).toEqual(['TimeoutError', ['turn', 'closed', 'closed']]);
    });

    it('is closed before the disposal, and then rejects', async () => {
      const { ref, log, control } = setUp('stepwise');
      const reading = track(drain(ref.other(counting(log))));
      await advance(15);
      const stopped = control.stop();
      await advance(5);
      await stopped;
      expect([reading.error, log]).toEqual([expect.any(StoppedError), ['closed', 'disposed']]);
    });

    it('refuses for…of, and a method that is not a generator', async () => {
      const { ref } = setUp('stepwise');
      const numbers = () =>
        ref.other(function* () {
          yield* range(2);
        });
      await expect(numbers().then((iterable) => [...iterable])).rejects.toThrow('read it with for await');
      expect(await drain(numbers())).toEqual(range(2));
      await expect(ref.other(() => 5)).rejects.toThrow(
        /^stepwise must name generator methods of .*, got "other"/,
      );
    });
  });

  it.each(['concurrent', 'stepwise'])(
    "does not count a failure when a %s generator's reader fails",
    async (mode) => {
      const { ref, log, control } = setUp(mode);
      const stream = Readable.from(
        await ref.other(async function* () {
          try {
            for (;;) yield 'line';
          } finally {
            log.push('closed');
          }
        }),
      );
      await once(stream, 'readable');
      const why = new Error('the client left');
      expect(await once(stream.destroy(why), 'error')).toEqual([why]);
      expect([log, control.stats()]).toMatchObject([['closed'], { failed: 0, restarts: 0 }]);
    },
  );

  it('refuses bad names in concurrent and stepwise', async () => {
    const call = async (options) => make((context) => new Puppet(context), options).run(() => {});
    await expect(call({ concurrent: ['missing'] })).rejects.toSatisfy(
      (error) =>
        error instanceof TypeError &&
        /^concurrent must name methods of .*, got "missing"$/.test(error.message),
    );
    await expect(call({ stepwise: ['toString'] })).rejects.toBeInstanceOf(TypeError);
    await expect(call({ stepwise: 'run' })).rejects.toThrow(/^stepwise must be an array/);
    await expect(call({ concurrent: ['run'], stepwise: ['run'] })).rejects.toThrow('"run" cannot be both');
  });
});

describe('across a restart', () => {
  it('answers a concurrent call that the last running call awaits', async () => {
    const ref = supervise((context) => new Puppet(context), { concurrent: ['other'], onError() {} });
    const turn = track(
      ref.run(({ spawn, self }) => spawn(throws('why')).catch(() => self.other(() => 'read'))),
    );
    await flush();
    expect([turn.value, controlOf(ref).stats().restarts]).toEqual(['read', 1]);
  });

  it.each([
    ['next', { error: expect.any(StoppedError) }],
    ['return', { value: { done: true } }],
  ])("ends a queued step of %s that the old object's task waits for", async (verb, outcome) => {
    const ref = supervise((context) => new Puppet(context), { stepwise: ['other'], capacity: 2 });
    const { spawn } = await ref.run((context) => context);
    const iterator = await ref.other(function* () {
      yield* range(9);
    });
    await iterator.next();
    track(ref.run(throws('why')));
    const [step, next] = [track(spawn(() => iterator[verb]())), track(ref.run(() => 'rebuilt'))];
    await flush();
    expect([step, next.value]).toMatchObject([outcome, 'rebuilt']);
  });

  it('closes a generator that for…of is reading, and makes the next step throw', async () => {
    const log: string[] = [];
    const ref = supervise((context) => new Puppet(context, log), { concurrent: ['other'] });
    const numbers = await ref.other(function* () {
      try {
        yield* range(9);
      } finally {
        log.push('closed');
      }
    });
    const iterator = numbers[Symbol.iterator]();
    iterator.next();
    track(ref.run(throws('why')));
    await flush();
    expect(log).toEqual(['closed', 'disposed']);
    expect(() => iterator.next()).toThrow(StoppedError);
  });

  it('aborts and awaits the concurrent calls, and runs the next call on the new object', async () => {
    const log: string[] = [];
    const ref = supervise((context) => new Puppet(context, log), { concurrent: ['other'], backoff: 10 });
    const old = track(ref.other(({ call }) => sleep(Infinity, call).finally(() => log.push('ended'))));
    await flush();
    await expect(ref.other(throws('why'))).rejects.toBe('why');
    const next = track(ref.other(() => log.push('new')));
    await advance(10);
    expect([old.error, next.status, log]).toEqual([
      expect.any(StoppedError),
      'resolved',
      ['ended', 'disposed', 'new'],
    ]);
    expect(controlOf(ref).stats().restarts).toBe(1);
  });

  it.each(['concurrent', 'stepwise'])(
    'a %s iteration rejects without counting a second crash',
    async (mode) => {
      const ref = supervise((context) => new Puppet(context), { [mode]: ['other'] });
      const iterator = await ref.other(async function* () {
        yield* range(9);
      });
      await iterator.next();
      const [, step] = await Promise.allSettled([
        ref.run(throws('why')),
        flush().then(() => iterator.next()),
      ]);
      expect([step, controlOf(ref).stats().restarts]).toEqual([
        { status: 'rejected', reason: expect.any(StoppedError) },
        1,
      ]);
    },
  );
});

it.each([
  ['a concurrent call', () => sleep(500)],
  [
    'an open iteration',
    async function* () {
      yield sleep(500);
    },
  ],
])('is not idle during %s', async (_, task) => {
  const map = new ActorMap((_key, context) => new Puppet(context), {
    concurrent: ['other'],
    idleTimeout: 100,
  });
  track(
    map
      .get(0)
      .other(task)
      .then((result) => result && drain(result)),
  );
  await advance(599);
  expect(map.has(0)).toBe(true);
  await advance(1);
  expect(map.has(0)).toBe(false);
});

it('runs a generator that is neither concurrent nor stepwise unchanged, and warns once', async () => {
  const warn = vi.spyOn(process, 'emitWarning').mockImplementation(() => {});
  class Feed {
    *events() {
      yield 1;
    }
  }
  // The warning remembers an object literal's method by its source text. The text must therefore differ each
  // time this test runs.
  const literal = runInThisContext(`() => ({ async *rows() { /* ${randomUUID()} */ } })`);
  for (const _ of range(2)) {
    expect([...(await actor(new Feed()).events())]).toEqual([1]);
    await actor(literal()).rows();
  }
  expect(warn.mock.calls.map(([message]) => message)).toEqual([
    expect.stringMatching(/"events" of Feed .* stepwise .* concurrent/),
    expect.stringContaining('"rows" of actor'),
  ]);
});
