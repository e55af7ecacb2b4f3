import { EventEmitter } from 'node:events';
import {
  Channel,
  fromCallback,
  fromEvent,
  lines,
  mapAll,
  merge,
  PauseTokenSource,
  pipeline,
  track,
  zip,
} from '../../millrace.js';
import { finishOne, held, nothing } from '../tasks.js';

const numbers = (count) => Array.from({ length: count }, (_, i) => i);
const length = (items) => items.length;

/** A stage's function and options, with which no call returns until the stage holds all of `items`. */
function allAtOnce(items, result, options) {
  let [entered, open] = [0];
  const gate = new Promise((resolve) => (open = resolve));
  const fn = () => {
    if (++entered === items.length) open(result);
    return gate;
  };
  return [fn, { concurrency: items.length, ...options }];
}

async function drain(iterable) {
  for await (const _ of iterable);
}

export default [
  {
    of: 'items in one stage',
    make: numbers,
    size: length,
    visits: {
      'Pipeline.map': (items) => drain(pipeline(items).map(...allAtOnce(items))),
      'Pipeline.map, by key': (items) =>
        drain(pipeline(items).map(...allAtOnce(items, 0, { key: (item) => item }))),
      'Pipeline.map, of one key': (items) =>
        drain(pipeline(items).map(async () => {}, { concurrency: items.length, key: nothing })),
      'Pipeline.map, for each key': (items) =>
        drain(pipeline(items).map(...allAtOnce(items, 0, { key: (item) => item, perKey: {} }))),
      'Pipeline.map, for each key, in a total of one': (items) =>
        mapAll(items, async () => {}, {
          concurrency: items.length,
          key: (item) => item,
          perKey: { total: 1 },
        }),
      'Pipeline.flatMap, reading ahead': (items) =>
        drain(pipeline(items).flatMap(...allAtOnce(items, [0, 1], { window: Infinity }))),
      'Pipeline.expand': (items) =>
        drain(
          pipeline([-1]).expand((item, { add }) => item < 0 && items.forEach(add), {
            key: nothing,
            perKey: {},
          }),
        ),
      'Pipeline.route': (items) =>
        pipeline(items).route(() => 'all', { all: (all) => all.forEach(...allAtOnce(items)) }),
      'Pipeline.skip': (items) => drain(pipeline(items).skip(items.length / 2)),
      mapAll: (items) => mapAll(items, ...allAtOnce(items)),
      track: (items) =>
        pipeline(track(items, { onSettled: nothing, onCheckpoint: nothing })).forEach(...allAtOnce(items)),
      'lines, in one chunk': (items) => drain(lines([items.join('\n')])),
      'lines, of one line in many chunks': (items) =>
        drain(lines(items.map(() => new Uint8Array(8).fill(97)))),
      'Pipeline.filter': (items) => drain(pipeline(items).filter(...allAtOnce(items, true))),
      'Pipeline.flatMap': (items) => drain(pipeline(items).flatMap(...allAtOnce(items, [0]))),
      'Pipeline.tap': (items) => drain(pipeline(items).tap(...allAtOnce(items))),
      'Pipeline.forEach': (items) => pipeline(items).forEach(...allAtOnce(items)),
      'Pipeline.buffer': (items) => drain(pipeline(items).buffer(items.length)),
      'Pipeline.batch': (items) => drain(pipeline(items).batch({ size: items.length })),
      'Pipeline.take': (items) => drain(pipeline(items).take(items.length)),
      'Pipeline.through': (items) => drain(pipeline(items).through((input) => input)),
      'Pipeline.reduce': (items) => pipeline(items).reduce(nothing, undefined),
      'Pipeline.into': (items) => pipeline(items).into(new Channel({ capacity: items.length })),
      'Pipeline.toArray': (items) => pipeline(items).toArray(),
      'Pipeline[asyncIterator]': (items) => drain(pipeline(items)),
      fromCallback(items) {
        const subscribe = (push, stop) => {
          for (const item of items) push(item);
          stop();
        };
        return drain(fromCallback(subscribe, { capacity: items.length }));
      },
      fromEvent(items) {
        const emitter = new EventEmitter();
        const all = pipeline(fromEvent(emitter, 'item', { capacity: items.length }))
          .take(items.length)
          .toArray();
        setImmediate(() => items.forEach((item) => emitter.emit('item', item)));
        return all;
      },
    },
  },
  {
    of: 'running calls of one stage',
    make(count) {
      const chain = pipeline(numbers(count)).map(held, { concurrency: count, ordered: false });
      void chain.forEach(nothing);
      return chain;
    },
    size: (chain) => chain.stats().stages.find(({ name }) => name.startsWith('map')).running,
    serves: { 'Pipeline.map, finish one': finishOne },
  },
  {
    of: 'runs that one pause holds',
    async make() {
      const source = new PauseTokenSource();
      await source.pause();
      return source.token;
    },
    waits: { pipeline: (pause, options) => pipeline([0], { pause, ...options }).forEach(nothing) },
  },
  {
    of: 'sources',
    make: (count) => numbers(count).map((item) => [item]),
    size: length,
    visits: {
      'merge, first item': (sources) => merge(...sources).next(),
      'zip, to the end': (sources) => drain(zip(...sources)),
    },
  },
  {
    of: 'quiet sources of a merge',
    make(count) {
      const channels = numbers(count).map(() => new Channel());
      const merged = merge(...channels);
      return { channels, merged, next: merged.next() };
    },
    size: ({ channels }) => channels.length,
    steps: {
      async 'merge, one item'(subject, i) {
        await Promise.all([subject.channels[i].send(i), subject.next]);
        subject.next = subject.merged.next();
      },
      'merge, one source ends': ({ channels }, i) => channels[i].close(),
    },
    visits: { 'merge, leave': ({ merged }) => merged.return() },
  },
];
