import { ActiveObject, actor, ActorMap, controlOf, supervise } from '../../millrace.js';
import { jump } from '../clock.js';
import { turn } from '../crowd.js';
import { INTERVAL } from '../limiters.js';
import { readers, stops, waiting } from '../operations.js';
import { finishOne, held, nothing, occupied } from '../tasks.js';

const target = () => ({
  held,
  nothing,
  crash: () => held().then(() => Promise.reject('crash')),
});

/** Gives `owner` once its first call has the turn, and so no longer counts as waiting. */
async function busy(owner, method) {
  occupied(owner, method);
  await turn();
  return owner;
}

/** A crowd's size is read while its cases are timed, and `stats()` visits every key. So this map counts its objects. */
function countingMap() {
  function build() {
    map.objects++;
    return { ...target(), [Symbol.dispose]: () => map.objects-- };
  }
  const map = Object.assign(new ActorMap(build, { idleTimeout: INTERVAL }), { objects: 0 });
  return map;
}

export default [
  {
    of: 'callers of an ActiveObject',
    make: () => busy(new ActiveObject(held, { capacity: 0, onError: nothing }), 'ask'),
    size: waiting,
    waits: {
      'ActiveObject.ask': (object, options) => object.ask(0, options),
      'ActiveObject.tell': (object, options) => object.tell(0, options),
    },
    reads: {
      ...readers('ActiveObject', 'completion'),
      'ActiveObject.tryTell': (object) => object.tryTell(0),
    },
    serves: { 'ActiveObject.ask, finish one': finishOne },
    sweeps: stops('ActiveObject'),
  },
  {
    of: 'calls in a mailbox that has room for all',
    make: () => busy(actor(target(), { capacity: Infinity, onError: nothing }), 'held'),
    size: (ref) => controlOf(ref).stats().queued,
    waits: {
      'ActorControl.with': (ref, options) =>
        controlOf(ref)
          .with({ ...options })
          .held(),
    },
    adds: { actor: (ref) => ref.held(), 'ActorControl.tell': (ref) => controlOf(ref).tell.held() },
    reads: {
      controlOf,
      'ActorControl.completion': (ref) => controlOf(ref).completion,
    },
    serves: { 'actor, finish one': finishOne },
    sweeps: { 'ActorControl.stop, abort': (ref) => controlOf(ref).stop({ mode: 'abort' }) },
  },
  {
    of: 'callers of a supervised actor',
    make: () => supervise(target, { maxRestarts: Infinity, backoff: 0, onError: nothing }),
    adds: { supervise: (ref) => ref.crash() },
    serves: { 'supervise, crash and restart': () => [jump(0), finishOne()] },
  },
  {
    of: 'concurrent calls of an actor',
    make: () => actor(target(), { concurrent: ['held'] }),
    size: (ref) => controlOf(ref).stats().running,
    adds: { 'actor, concurrent': (ref) => ref.held() },
    serves: { 'actor, finish a concurrent call': finishOne },
  },
  {
    of: "things that one actor's context has started",
    make() {
      const subject = { size: 0 };
      actor((context) => ((subject.context = context), {}));
      return subject;
    },
    size: (subject) => subject.size,
    adds: Object.fromEntries(
      Object.entries({
        after: ({ after }) => after(INTERVAL, nothing),
        every: ({ every }) => every(INTERVAL, nothing),
        spawn: ({ spawn }) => spawn(held),
        own: ({ own }) => own(actor({})),
        defer: ({ defer }) => defer(() => {}),
        keepAlive: ({ keepAlive }) => keepAlive(),
      }).map(([name, start]) => [
        `ActorContext.${name}`,
        (subject) => (subject.size++, start(subject.context)),
      ]),
    ),
    reads: Object.fromEntries(
      ['self', 'signal', 'call'].map((name) => [`ActorContext.${name}`, ({ context }) => context[name]]),
    ),
  },
  {
    of: 'keys of an ActorMap',
    make: countingMap,
    size: (map) => map.objects,
    adds: { 'ActorMap.get, and call a new key': (map, _, key) => map.get(key).nothing() },
    reads: { ...readers('ActorMap', 'completion'), 'ActorMap.has': (map) => map.has(0) },
    visits: { 'ActorMap.keys': (map) => map.keys() },
    steps: { 'ActorMap.get, and call': (map, key) => map.get(key).nothing() },
    serves: { 'ActorControl.stop, of one key': (map, key) => controlOf(map.get(key)).stop() },
    sweeps: { ...stops('ActorMap'), 'ActorMap.get, all go idle': () => jump(INTERVAL) },
  },
];
