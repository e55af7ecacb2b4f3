import { inspect } from 'node:util';
import { actor, ActorMap, controlOf, scope, sleep, StoppedError, supervise } from 'millrace';
import { describe, expect, it, vi } from 'vitest';
import { advance, flush, gate, range, throws, track, useFakeTime } from '../support/async.js';

useFakeTime();

class Base {
  inherited() {
    return 'inherited';
  }
}

class Account extends Base {
  #balance = 0;
  field = 1;
  arrow = () => this.#balance;
  get getter() {
    throw new Error('a getter ran');
  }
  async deposit(amount: number) {
    const balance = this.#balance;
    await sleep(1);
    return (this.#balance = balance + amount);
  }
  twice(amount: number) {
    return this.deposit(amount).then(() => this.deposit(amount));
  }
  explode() {
    throw new Error('exploded');
  }
  stop() {
    return 'my own stop';
  }
}

const REFS = {
  actor: () => actor(new Account()),
  supervise: () => supervise(async () => new Account()),
  ActorMap: () => new ActorMap(async () => new Account()).get('key'),
};

describe.each(Object.entries(REFS))('a ref from %s', (_, make) => {
  it('runs methods one at a time, with private fields, inheritance and calls on this', async () => {
    const ref = make();
    const { deposit } = ref;
    const results = Promise.all([
      ref.twice(1),
      ...range(3).map(() => deposit(10)),
      ref.arrow(),
      ref.inherited(),
      ref.stop(),
    ]);
    await advance(10);
    expect(await results).toEqual([2, 12, 22, 32, 32, 'inherited', 'my own stop']);
    expect(ref.deposit).toBe(deposit);
  });

  it('is not a thenable, and can be printed without making a call', async () => {
    const ref = make();
    expect(await (async () => ref)()).toBe(ref);
    // oxlint-disable-next-line typescript/no-base-to-string
    expect([inspect(ref), JSON.stringify({ ref }), String(ref), Object.keys(ref)]).toEqual([
      expect.stringMatching(/{}$/),
      '{"ref":{}}',
      '[object Object]',
      [],
    ]);
    await flush();
    expect(controlOf(ref).stats().handled).toBe(0);
    expect(() => Object.assign(ref, { field: 2 })).toThrow('cannot set "field" on an actor\'s ref');
  });

  it("gives a failure whose stack leads to the user's method", async () => {
    const error = await make()
      .explode()
      .catch((thrown) => thrown);
    expect(error.stack.split('\n')[1]).toMatch(/at Account\.explode .*actor\.test\.ts/);
  });

  it('offers with() and tell on its control', async () => {
    const ref = make();
    const control = controlOf(ref);
    expect(await control.tell.deposit(5)).toBeUndefined();
    const refused = control.with({ signal: AbortSignal.abort('why') });
    await expect(refused.deposit(1)).rejects.toBe('why');
    await expect(controlOf(refused).tell.deposit(1)).rejects.toBe('why');
    await expect(controlOf(refused).with({ timeout: 5 }).deposit(1)).rejects.toBe('why');
    expect(() => control.with({ timeout: -1 })).toThrow(RangeError);
    const balance = ref.arrow();
    await advance(5);
    expect([await balance, control.stats().handled]).toEqual([5, 2]);
  });
});

it('takes the signal of an AbortController that is given as the options', async () => {
  const controller = new AbortController();
  const ref = controlOf(actor(new Account())).with(controller);
  const deposit = ref.deposit(1);
  controller.abort('why');
  await expect(deposit).rejects.toBe('why');
  await expect(ref.deposit(1)).rejects.toBe('why');
});

it('exposes only methods, and runs no getter while looking for them', async () => {
  const ref: any = actor(new Account());
  expect([ref.field, ref.missing]).toEqual([undefined, undefined]);
  expect(['field', 'getter', 'deposit'].map((name) => name in ref)).toEqual([false, false, true]);
  await expect(ref.getter()).rejects.toThrow(/"getter" is a getter/);
});

it('wraps plain objects, objects with no prototype, and other refs', async () => {
  const bare = Object.assign(Object.create(null), { one: () => 1 });
  const counter = {
    count: 0,
    next() {
      return ++this.count;
    },
  };
  expect([await actor<any>(bare).one!(), await actor(actor(counter)).next()]).toEqual([1, 1]);
});

it("does not expose a target's then or toJSON", async () => {
  const called = vi.fn();
  // oxlint-disable-next-line unicorn/no-thenable
  const ref = actor({ then: called, toJSON: called });
  expect([await Promise.resolve(ref), JSON.stringify(ref)]).toEqual([ref, '{}']);
  await flush();
  expect(called).not.toHaveBeenCalled();
});

it.each([
  [new Account(), undefined, 'Account'],
  [{ stop() {} }, undefined, 'actor'],
  [new Account(), 'savings', '"savings"'],
])('is named by its class or its name in messages', async (target, name, label) => {
  const ref = actor(target, { name });
  await controlOf(ref).stop();
  await expect(ref.stop()).rejects.toEqual(new StoppedError(`ask on ${label} failed because it was stopped`));
});

it('disposes the target once, after the drain', async () => {
  const disposal = gate();
  const log: string[] = [];
  const ref = actor({
    work: () => log.push('work'),
    [Symbol.dispose]: () => log.push('the wrong disposer'),
    [Symbol.asyncDispose]: () => (log.push('dispose'), disposal.promise),
  });
  void ref.work();
  const ends = [
    ref[Symbol.asyncDispose](),
    controlOf(ref).stop({ mode: 'drain' }),
    controlOf(ref).completion,
  ].map(track);
  await flush();
  ends.push(track(controlOf(ref).stop({ mode: 'abort' })));
  await flush();
  expect(ends.map((end) => end.status)).toEqual(range(4).map(() => 'pending'));
  disposal.open();
  await flush();
  expect([log, ends.map((end) => end.status)]).toEqual([['work', 'dispose'], range(4).map(() => 'resolved')]);
});

it('rejects stop and completion when the disposer throws, and fails an owning scope once', async () => {
  const ref = actor({ [Symbol.dispose]: throws('why') });
  const onSuppressed = vi.fn();
  await expect(scope((s) => void s.own(ref), { onSuppressed })).rejects.toBe('why');
  await expect(controlOf(ref).completion).rejects.toBe('why');
  await controlOf(ref).stop();
  expect(onSuppressed).not.toHaveBeenCalled();
});

it('refuses bad arguments', () => {
  for (const [target, shown] of [
    [null, 'null'],
    [Account, 'a function'],
    [Promise.resolve({}), 'a promise'],
  ] as const) {
    expect(() => actor(target as never)).toThrow(
      new TypeError(`target must be an object with methods, got ${shown}`),
    );
  }
  for (const ref of [undefined, new Account()])
    expect(() => controlOf(ref as never)).toThrow(/^ref must be a ref from actor/);
});
