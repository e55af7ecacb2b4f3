import { Broadcast, Channel, select, trySelect, Watch } from '../../millrace.js';
import { disposal, readers, waiting } from '../operations.js';

const subscribers = (broadcast) => broadcast.stats().subscribers;

export default [
  {
    of: 'receivers',
    make: () => new Channel(),
    waits: {
      'Channel.receive': (channel, options) => channel.receive(options),
      'Channel.receiveMany': (channel, options) => channel.receiveMany(10, options),
    },
    untimedWaits: { 'Channel.values': (channel, options) => channel.values(options).next() },
    reads: {
      ...readers('Channel', 'size', 'capacity', 'closed', 'completion'),
      'Channel.onSend': (channel) => channel.onSend(0),
    },
    serves: {
      'Channel.send, to a receiver': (channel) => channel.send(0),
      'Channel.trySend': (channel) => channel.trySend(0),
    },
    sweeps: { 'Channel.close': (channel) => channel.close(), ...disposal('Channel') },
  },
  {
    of: 'senders',
    make: () => new Channel(),
    waits: { 'Channel.send': (channel, options, i) => channel.send(i, options) },
    serves: {
      'Channel.receive, from a sender': (channel) => channel.receive(),
      'Channel.tryReceive': (channel) => channel.tryReceive(),
      'Channel.receiveMany, of one': (channel) => channel.receiveMany(1),
      'Channel[asyncIterator]': (channel) => channel[Symbol.asyncIterator]().next(),
      trySelect: (channel) => trySelect({ channel }),
    },
    sweeps: { 'Channel.cancel': (channel) => channel.cancel() },
  },
  {
    of: 'selects on the same two channels',
    make: () => ({ input: new Channel(), output: new Channel() }),
    waits: { select: ({ input, output }, options) => select({ input, output: output.onSend(0) }, options) },
    serves: { 'select, win one': ({ input }) => input.send(0) },
    sweeps: { 'select, close a channel': ({ input }) => input.close() },
  },
  {
    of: 'cases of one select',
    make: (count) => Array.from({ length: count }, () => new Channel()),
    size: (channels) => channels.length,
    visits: {
      'select, wait and win': (channels) => Promise.all([select({ ...channels }), channels[0].send(0)]),
    },
  },
  {
    of: 'subscribers with room',
    make: () => new Broadcast(),
    size: subscribers,
    adds: { 'Broadcast.subscribe': (broadcast) => broadcast.subscribe({ capacity: 1 }) },
    serves: { 'Channel.cancel, of a subscriber': (_, __, subscriber) => subscriber.cancel() },
    visits: { 'Broadcast.publish': (broadcast) => broadcast.publish(0) },
    sweeps: { 'Broadcast.close': (broadcast) => broadcast.close() },
  },
  {
    of: 'subscribers without room, and a publisher',
    make(count) {
      const broadcast = new Broadcast();
      const all = Array.from({ length: count }, () => broadcast.subscribe());
      void broadcast.publish(0);
      return { broadcast, all };
    },
    size: ({ broadcast }) => subscribers(broadcast),
    steps: {
      'Channel.tryReceive, of a subscriber': ({ all }, i) => all[i].tryReceive(),
      'Broadcast.publish, refused at once': ({ broadcast }) =>
        broadcast.publish(0, { timeout: 0 }).catch(String),
    },
    visits: {
      'Channel.receive, of every subscriber': ({ all }) => Promise.all(all.map((one) => one.receive())),
    },
  },
  {
    of: 'callers that wait for a Watch',
    make: () => new Watch(0),
    waits: { 'Watch.until': (watch, options) => watch.until((value) => value < 0, options) },
    reads: readers('Watch', 'get'),
    steps: { 'Watch[asyncIterator]': (watch) => watch[Symbol.asyncIterator]().next() },
    visits: { 'Watch.set, match none': (watch) => watch.set(1) },
    sweeps: { 'Watch.set, match all': (watch) => watch.set(-1), 'Watch.close': (watch) => watch.close() },
  },
  {
    of: 'readers of a Watch',
    make: () => new Watch(0),
    untimedWaits: {
      'Watch.values'(watch, options) {
        const values = watch.values(options);
        void values.next();
        return values.next();
      },
    },
    sweeps: { 'Watch.set': (watch) => watch.set(1) },
  },
  {
    of: 'listeners of a Watch',
    make: () => new Watch(0),
    size: subscribers,
    adds: { 'Watch.subscribe': (watch) => watch.subscribe(() => {}) },
    serves: { 'Watch.subscribe, unsubscribe one': (_, __, unsubscribe) => unsubscribe() },
    visits: { 'Watch.set': (watch) => watch.set(1) },
  },
  {
    of: 'publishers',
    make() {
      const broadcast = new Broadcast();
      return Object.assign(broadcast, { subscriber: broadcast.subscribe() });
    },
    size: waiting,
    waits: { 'Broadcast.publish': (broadcast, options) => broadcast.publish(0, options) },
    serves: { 'Channel.receive, from a publisher': ({ subscriber }) => subscriber.receive() },
    sweeps: { 'Broadcast.close': (broadcast) => broadcast.close() },
  },
];
