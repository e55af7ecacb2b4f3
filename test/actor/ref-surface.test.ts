// What a ref and a context look like to code that inspects them, and how `actor` checks its arguments.
import { actor, type ActorContext, controlOf, PauseTokenSource, supervise } from 'millrace';
import { afterEach, describe, expect, it, vi } from 'vitest';
import { Puppet } from '../support/actors.js';
import { flush, gate, throws, track } from '../support/async.js';

afterEach(() => {
  vi.unstubAllGlobals();
  vi.restoreAllMocks();
});

describe('a ref', () => {
  it('answers true to `in` for any name while its target is not built', () => {
    expect('anything' in supervise(() => ({}))).toBe(true);
  });

  it("tells Vue to skip it, and has none of Vue's other flags", () => {
    const ref: any = supervise(() => ({}));
    expect([ref.__v_skip, ref.__v_isRef, ref.__v_raw]).toEqual([true, undefined, undefined]);
  });

  it('says what to do about a getter', async () => {
    const ref = actor({
      get handler() {
        return () => {};
      },
    });
    await expect(ref.handler()).rejects.toThrow(
      new TypeError(
        `"handler" is a getter, and an actor's ref has only the target's methods: make it a method`,
      ),
    );
  });

  it('has a method that hides an inherited getter', async () => {
    const inherited = Object.defineProperty({}, 'size', { get: () => 0 });
    const ref = actor<{ size(): number }>(Object.create(inherited, { size: { value: () => 1 } }));
    expect(await ref.size()).toBe(1);
  });
});

describe('a context', () => {
  const MEMBERS = ['self', 'signal', 'call', 'after', 'every', 'spawn', 'own', 'defer', 'keepAlive'];

  function newContext() {
    let context!: ActorContext;
    actor((given) => ((context = given), {}));
    return context;
  }

  it('has a toStringTag, its own members and those of Object', () => {
    const context = newContext();
    expect(Object.prototype.toString.call(context)).toBe('[object ActorContext]');
    expect(['spawn', 'toString', 'missing'].map((key) => key in context)).toEqual([true, true, false]);
    expect(Reflect.get(context, 'missing')).toBeUndefined();
  });

  it('can be copied by its descriptors', () => {
    const context = newContext();
    const copy = Object.create(null, Object.getOwnPropertyDescriptors(context));
    expect(copy.signal).toBe(context.signal);
  });

  it('lists an added property, and lists each member once', () => {
    const context = Object.assign(newContext(), { extra: 1 });
    Object.defineProperty(context, 'spawn', { value() {}, configurable: true });
    expect([Object.keys(context), context.extra]).toEqual([[...MEMBERS, 'extra'], 1]);
  });
});

describe('a factory', () => {
  it('may declare a class', async () => {
    const ref = actor(() => {
      class Greeter {
        greet() {
          return 'hello';
        }
      }
      return new Greeter();
    });
    expect(await ref.greet()).toBe('hello');
  });

  it('must return an object', () => {
    expect(() => actor((() => {}) as never)).toThrow(
      "the factory's result must be an object with methods, got undefined",
    );
  });

  it('that throws aborts its actor, and a failed disposal goes to onError', async () => {
    const onError = vi.fn();
    let context!: ActorContext<Puppet>;
    const factory = (given): Puppet => {
      (context = given).own({ [Symbol.dispose]: throws('disposal') });
      throw new Error('why');
    };
    expect(() => actor(factory, { onError })).toThrow('why');
    expect(context.signal.aborted).toBe(true);
    await flush();
    expect(onError.mock.calls).toEqual([['disposal']]);
    await expect(context.self.run(() => {})).rejects.toThrow(/^ask on actor /);
  });
});

it('names the entry in a list of methods that is not a string', () => {
  expect(() => actor({ read() {} }, { concurrent: ['read', 7 as never] })).toThrow(
    new TypeError('concurrent[1] must be the name of a method, got 7'),
  );
});

describe('the warning about a generator method', () => {
  /** Each method warns only once, so every feed is made from a new class. */
  const newFeed = () =>
    new (class Feed {
      *events() {}
      list() {
        return [];
      }
    })();
  const spyOnWarnings = () => vi.spyOn(process, 'emitWarning').mockImplementation(() => {});

  it('has a type and a code', async () => {
    const warn = spyOnWarnings();
    await actor(newFeed()).events();
    expect(warn.mock.calls).toEqual([
      [expect.stringContaining('"events"'), { type: 'MillraceWarning', code: 'MILLRACE_GENERATOR' }],
    ]);
  });

  it.each(['concurrent', 'stepwise'])(
    'is not raised for a generator that is %s, or for any other method',
    async (mode) => {
      const warn = spyOnWarnings();
      const ref = actor(newFeed(), { [mode]: ['events'] });
      await Promise.all([ref.events(), ref.list()]);
      expect(warn).not.toHaveBeenCalled();
    },
  );

  it.each([undefined, {}])('goes to the console where process is %o', async (standIn) => {
    const warn = vi.spyOn(console, 'warn').mockImplementation(() => {});
    const ref = actor(newFeed());
    await flush();
    vi.stubGlobal('process', standIn);
    await ref.events().finally(() => vi.unstubAllGlobals());
    expect(warn.mock.calls).toEqual([[expect.stringMatching(/^millrace: the generator method "events"/)]]);
  });
});

describe("a timeout's message", () => {
  const messageOf = (ref) =>
    controlOf<Puppet>(ref)
      .with({ timeout: 0 })
      .run(() => {})
      .catch((error) => error.message);

  it('says idle for an actor that has not yet started its queued call', async () => {
    const ref = actor((context) => new Puppet(context));
    track(ref.run(() => {}));
    expect(await messageOf(ref)).toContain('(idle, mailbox 1/1024');
  });

  it('says paused, though the target is an actor that is not paused', async () => {
    const pause = new PauseTokenSource();
    const inner = actor((context) => new Puppet(context));
    const outer = actor(inner, { pause: pause.token });
    await pause.pause();
    expect(await messageOf(outer)).toContain('(paused, mailbox');
  });

  it('says starting while a pause waits for the build', async () => {
    const pause = new PauseTokenSource();
    const ref = supervise(() => gate<Puppet>().promise, { pause: pause.token });
    await flush();
    track(pause.pause());
    expect(await messageOf(ref)).toContain('(starting, mailbox');
  });
});
