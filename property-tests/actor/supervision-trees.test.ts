// Checks the order in which a tree of actors runs and is disposed. Random trees, with crashes, idle stops, timers and
// aborts, run under several schedules of `explore`. Each object in the tree checks the rules as it runs.
import { ok } from 'node:assert';
import * as fc from 'fast-check';
import { actor, type ActorContext, ActorMap, type ActorRef, controlOf, sleep, supervise } from 'millrace';
import { explore, type Explorer } from 'millrace/testing';
import { it } from 'vitest';
import { range } from '../../test/support/async.js';
import { settings } from '../support/settings.js';

const SCHEDULES = 5;
const PLANNED = 'planned';

const sometimes = <T>(values: fc.Arbitrary<T>) => fc.option(values, { nil: undefined, freq: 2 });
/** What a method or a task does: it takes `ms`, or hangs until its signal aborts, and may then throw. */
const work = fc.record({
  ms: fc.constantFrom(0, 0, 1, 2, 5, Infinity),
  fails: fc.constantFrom(false, false, true),
});
type Work = { ms: number; fails: boolean };

interface Tree {
  kind: 'actor' | 'supervise' | 'map';
  maxRestarts: number;
  idleTimeout: number;
  timer: { ms: number; repeats: boolean; work: Work } | undefined;
  task: { work: Work; callsSelf: boolean } | undefined;
  disposal: number;
  children: Tree[];
}

const treesOf = (depth: number): fc.Arbitrary<Tree> =>
  fc.record({
    kind: fc.constantFrom('actor', 'supervise', 'map'),
    maxRestarts: fc.nat(2),
    idleTimeout: fc.nat(6),
    timer: sometimes(fc.record({ ms: fc.integer({ min: 1, max: 4 }), repeats: fc.boolean(), work })),
    task: sometimes(fc.record({ work, callsSelf: fc.boolean() })),
    disposal: fc.nat(2),
    children: depth === 0 ? fc.constant([]) : fc.array(treesOf(depth - 1), { maxLength: 2 }),
  });

const calls = fc.array(
  fc.record({
    at: fc.nat(12),
    /** The indexes of the children through which the call is forwarded. */
    path: fc.array(fc.nat(1), { maxLength: 2 }),
    method: fc.constantFrom('write', 'write', 'read', 'scan'),
    timeout: sometimes(fc.nat(3)),
    work,
  }),
  { maxLength: 6 },
);
type Call = { path: number[]; method: string; timeout: number | undefined; work: Work };

/** One object of the tree. Its methods and disposers check that they are called at a permitted time. */
class Node {
  phase: 'alive' | 'disposing' | 'disposed' = 'alive';
  /** How often each of its two resources has been disposed. It owns one before its children, and one after them. */
  readonly resources = { first: 0, last: 0 };
  readonly #context: ActorContext<Node>;
  readonly #tree: Tree;
  readonly #state: TreeState;
  readonly #children: ActorRef<Node>[];
  /** The objects that its children have built. */
  readonly #childIncarnations: Node[][];
  #exclusiveCalls = 0;
  #running = 0;

  constructor(context: ActorContext<Node>, tree: Tree, state: TreeState) {
    [this.#context, this.#tree, this.#state] = [context, tree, state];
    this.#childIncarnations = tree.children.map(() => []);
    this.#own('first');
    this.#children = tree.children.map((child, index) =>
      state.start(child, context.own, this.#childIncarnations[index]!),
    );
    this.#own('last');
    const { timer, task } = tree;
    if (timer)
      context[timer.repeats ? 'every' : 'after'](timer.ms, ({ signal }) =>
        this.#runExclusively(() => this.#work(timer.work, signal)),
      );
    if (task)
      void context.spawn(({ signal }) =>
        this.#runConcurrently(async () => {
          await this.#work(task.work, signal);
          if (task.callsSelf)
            await context.self.write({
              path: [],
              method: 'write',
              timeout: 0,
              work: { ms: 0, fails: false },
            });
        }),
      );
  }

  write(call: Call) {
    const { signal } = this.#context.call;
    return this.#runExclusively(() => this.#forward(call, signal));
  }

  read(call: Call) {
    const { signal } = this.#context.call;
    return this.#runConcurrently(() => this.#forward(call, signal));
  }

  async *scan(call: Call) {
    try {
      for (const _ of range(2)) yield await this.write(call);
    } finally {
      this.#state.expect(this.phase === 'alive', 'a generator was closed after the disposal');
    }
  }

  async [Symbol.asyncDispose]() {
    this.#state.expect(this.phase === 'alive', 'an object was disposed twice');
    this.#state.expect(this.#running === 0, 'an object was disposed while its code ran');
    this.phase = 'disposing';
    await sleep(this.#tree.disposal);
    this.phase = 'disposed';
  }

  #own(which: 'first' | 'last') {
    const state = this.#state;
    const dispose = () => {
      state.expect(this.phase === 'disposed', 'an owned thing was disposed before its owner');
      state.expect(this.resources[which]++ === 0, 'an owned thing was disposed twice');
      const over = this.#childIncarnations.flat().every(({ resources }) => resources.first === 1);
      state.expect(
        which === 'last' || (this.resources.last === 1 && over),
        'owned things were disposed out of order',
      );
      // Such a child has nothing of its own that could end it sooner.
      const passive = this.#tree.children.findIndex(
        ({ kind, children }) => kind === 'actor' && children.length === 0,
      );
      state.expect(
        which === 'first' || this.#childIncarnations[passive]?.[0]?.phase !== 'disposed',
        'a child was disposed too soon',
      );
    };
    this.#context.own({ [Symbol.dispose]: dispose });
  }

  #forward(call: Call, signal: AbortSignal) {
    const child = this.#children[call.path[0] ?? -1];
    return child
      ? callThrough(child, { ...call, path: call.path.slice(1) }, signal)
      : this.#work(call.work, signal);
  }

  async #work({ ms, fails }: Work, signal: AbortSignal) {
    await (ms === 0 ? this.#state.t.yield() : sleep(ms, { signal }));
    if (fails) throw PLANNED;
  }

  async #runConcurrently(action: () => Promise<unknown>) {
    this.#state.expect(this.phase === 'alive', 'code ran after the disposal');
    this.#running++;
    await action().finally(() => this.#running--);
  }

  async #runExclusively(action: () => Promise<unknown>) {
    this.#state.expect(++this.#exclusiveCalls === 1, 'two turns overlapped');
    await this.#runConcurrently(action).finally(() => this.#exclusiveCalls--);
  }
}

async function callThrough(ref: ActorRef<Node>, call: Call, signal?: AbortSignal) {
  const limited = controlOf(ref).with({ signal, timeout: call.timeout });
  if (call.method === 'scan') for await (const _ of await limited.scan(call));
  else await limited[call.method as 'read'](call);
}

class TreeState {
  readonly t: Explorer;
  readonly faults: string[] = [];
  readonly nodes: Node[] = [];

  constructor(t: Explorer) {
    this.t = t;
  }

  expect(condition: boolean, fault: string) {
    if (!condition) this.faults.push(fault);
  }

  /**
   * Starts the actor for `tree`. `own` receives the actor or map to stop, and each object that is built is added to
   * `incarnations`.
   */
  start(tree: Tree, own: (owned: any) => unknown, incarnations: Node[]): ActorRef<Node> {
    const factory = (context: ActorContext<Node>) => {
      this.expect(
        incarnations.every(({ resources }) => resources.first === 1),
        'an object was built before the last had ended',
      );
      const node = new Node(context, tree, this);
      incarnations.push(node);
      this.nodes.push(node);
      return node;
    };
    const onError = (error) =>
      this.expect(error === PLANNED || /^ERR_(STOPPED|TIMEOUT)$/.test(error.code), String(error));
    const options = { ...tree, onError, concurrent: ['read'], stepwise: ['scan'] } as const;
    if (tree.kind !== 'map')
      return own((tree.kind === 'actor' ? actor : supervise)(factory, options)) as never;
    return (own(new ActorMap((_, context) => factory(context), options)) as ActorMap<unknown, Node>).get(0);
  }
}

const stops = fc.record({ at: fc.nat(20), mode: fc.constantFrom('drain', 'abort'), gracePeriod: fc.nat(30) });

it('in a tree of actors, exclusive calls never overlap, and a stop disposes every object once, in order and after its last call', () =>
  fc.assert(
    fc.asyncProperty(treesOf(2), calls, stops, fc.nat(), (tree, plan, { at, ...stop }, seed) =>
      explore(
        async (t) => {
          const state = new TreeState(t);
          let root;
          const ref = state.start(tree, (owned) => (root = owned), []);
          const settled = plan.map((call) =>
            sleep(call.at)
              .then(() => callThrough(ref, call))
              .catch(() => {}),
          );
          await sleep(at);
          await (root instanceof ActorMap ? root : controlOf(root)).stop(stop);
          ok(
            state.nodes.every(({ resources }) => resources.first === 1),
            'an object outlived the stop',
          );
          await Promise.all(settled);
          ok(state.faults.length === 0, state.faults.join());
        },
        { runs: SCHEDULES, seed },
      ),
    ),
    settings,
  ));
