// Which instrument each field of `stats()` goes to. Objects share them, and differ by their attributes.

export interface Instrument {
  readonly name: string;
  readonly type: 'Counter' | 'UpDownCounter' | 'Gauge';
  readonly unit: string;
  readonly description: string;
}

const level = (name: string, unit: string, description: string): Instrument => ({
  name: `millrace.${name}`,
  type: 'UpDownCounter',
  unit,
  description,
});
const total = (...row: Parameters<typeof level>): Instrument => ({ ...level(...row), type: 'Counter' });
const gauge = (...row: Parameters<typeof level>): Instrument => ({ ...level(...row), type: 'Gauge' });

export const STATUS = level(
  'status',
  '1',
  'It is 1 for the state that the object is in, and 0 for those that it has left',
);
const PERMITS_IN_USE = level('permit.usage', '{permit}', 'Permits that are held');

/** By `Type.field`, or else by field. One whose unit is seconds is in milliseconds in `stats()`. */
export const INSTRUMENTS: Readonly<Record<string, Instrument>> = {
  waiting: level('caller.waiting', '{caller}', 'Callers that are blocked'),
  refused: total(
    'caller.refused',
    '{caller}',
    'Calls that were rejected because too many callers were waiting',
  ),
  running: level('task.running', '{task}', 'Calls in progress'),
  queued: level('task.queued', '{task}', 'Calls that are queued'),
  concurrency: level('task.limit', '{task}', 'The most calls that run at once'),
  handled: total('task.handled', '{task}', 'Calls that have returned or thrown'),
  failed: total('task.failed', '{task}', 'Calls that have thrown'),
  capacity: level('queue.limit', '{item}', 'The most calls or items that are queued'),
  dropped: total('item.dropped', '{item}', 'Items or calls that were discarded'),
  received: total('item.received', '{item}', 'Items that a stage has taken in'),
  emitted: total('item.emitted', '{item}', 'Items that a stage has handed on'),
  'Pipeline.held': level('item.held', '{item}', 'Items in a stage'),
  busyTime: total('stage.busy.time', 's', "Time in a stage's calls, summed over concurrent ones"),
  blockedTime: total('stage.blocked.time', 's', 'Time for which finished items waited for the next stage'),
  elapsed: gauge('pipeline.elapsed', 's', 'How long the latest run has taken'),
  restarts: total('actor.restarts', '{restart}', 'Restarts after a crash'),
  actors: level('actor.count', '{actor}', 'Actors of a map'),
  keys: level('key.count', '{key}', 'Keys that a limiter remembers'),
  subscribers: level('subscriber.count', '{subscriber}', 'Subscribers of a broadcast or a watch'),
  'Channel.size': level('item.buffered', '{item}', "Items in a channel's buffer"),
  senders: level('sender.waiting', '{caller}', 'Senders that are blocked'),
  receivers: level('receiver.waiting', '{caller}', 'Receivers that are blocked'),
  'Pool.size': level('resource.count', '{resource}', 'Resources of a pool'),
  idle: level('resource.idle', '{resource}', 'Resources that are idle'),
  leased: level('resource.leased', '{resource}', 'Resources that are leased'),
  permits: level('permit.limit', '{permit}', 'Permits of a semaphore'),
  'Semaphore.available': level('permit.available', '{permit}', 'Permits that are free'),
  'Semaphore.held': PERMITS_IN_USE,
  locked: PERMITS_IN_USE,
  readers: level('reader.count', '{reader}', 'Readers that hold a lock'),
  writing: level('writer.count', '{writer}', 'Writers that hold a lock'),
  limit: gauge('rate.limit', '{token}', 'The limit of a rate, for each interval'),
  'RateLimiter.available': gauge('rate.available', '{token}', 'What is left of a rate now'),
  pausedFor: gauge('rate.pause.remaining', 's', "What is left of a rate's pause"),
};
