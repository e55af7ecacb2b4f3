// The table of instruments, which says where each field of `stats()` is published. All objects use the same
// instruments, and their series are told apart by attributes.

export interface Instrument {
  readonly name: string;
  readonly kind: 'Counter' | 'UpDownCounter' | 'Gauge';
  readonly unit: string;
  readonly description: string;
}

type Definition = [name: string, unit: string, description: string];

function define(kind: Instrument['kind'], [name, unit, description]: Definition): Instrument {
  return { name: `millrace.${name}`, kind, unit, description };
}

/** A total that only grows. */
const counter = (...definition: Definition): Instrument => define('Counter', definition);
/** A current amount that can be added up over several objects. */
const upDownCounter = (...definition: Definition): Instrument => define('UpDownCounter', definition);
/** A current value whose sum over several objects would mean nothing. */
const gauge = (...definition: Definition): Instrument => define('Gauge', definition);

export const STATUS = upDownCounter(
  'status',
  '1',
  '1 for the current state of an object, and 0 for each earlier state',
);
const PERMITS_IN_USE = upDownCounter('permit.usage', '{permit}', 'Permits that are held');

/**
 * The instrument for each field. If a field means different things in different classes, its key also names the class,
 * as in `Pool.size`.
 */
export const INSTRUMENTS: Readonly<Record<string, Instrument>> = {
  waiting: upDownCounter('caller.waiting', '{caller}', 'Callers that are blocked'),
  refused: counter(
    'caller.refused',
    '{caller}',
    'Calls that were rejected because too many callers were waiting',
  ),
  running: upDownCounter('task.running', '{task}', 'Calls in progress'),
  queued: upDownCounter('task.queued', '{task}', 'Calls that are queued'),
  concurrency: upDownCounter('task.limit', '{task}', 'The most calls that run at once'),
  handled: counter('task.handled', '{task}', 'Calls that have returned or thrown'),
  failed: counter('task.failed', '{task}', 'Calls that have thrown'),
  capacity: upDownCounter('queue.limit', '{item}', 'The most calls or items that are queued'),
  dropped: counter('item.dropped', '{item}', 'Items or calls that were discarded'),
  received: counter('item.received', '{item}', 'Items that a stage has taken in'),
  emitted: counter('item.emitted', '{item}', 'Items that a stage has handed on'),
  'Pipeline.held': upDownCounter('item.held', '{item}', 'Items in a stage'),
  busyTime: counter('stage.busy.time', 's', "Time in a stage's calls, summed over concurrent calls"),
  blockedTime: counter('stage.blocked.time', 's', 'Time for which finished items waited for the next stage'),
  elapsed: gauge('pipeline.elapsed', 's', 'How long the latest run has taken'),
  restarts: counter('actor.restarts', '{restart}', 'Restarts after a crash'),
  actors: upDownCounter('actor.count', '{actor}', 'Actors of a map'),
  keys: upDownCounter('key.count', '{key}', 'Keys that a limiter remembers'),
  subscribers: upDownCounter('subscriber.count', '{subscriber}', 'Subscribers of a broadcast or a watch'),
  'Channel.size': upDownCounter('item.buffered', '{item}', "Items in a channel's buffer"),
  senders: upDownCounter('sender.waiting', '{caller}', 'Senders that are blocked'),
  receivers: upDownCounter('receiver.waiting', '{caller}', 'Receivers that are blocked'),
  'Pool.size': upDownCounter('resource.count', '{resource}', 'Resources of a pool'),
  idle: upDownCounter('resource.idle', '{resource}', 'Resources that are idle'),
  leased: upDownCounter('resource.leased', '{resource}', 'Resources that are leased'),
  permits: upDownCounter('permit.limit', '{permit}', 'Permits of a semaphore'),
  'Semaphore.available': upDownCounter('permit.available', '{permit}', 'Permits that are free'),
  'Semaphore.held': PERMITS_IN_USE,
  locked: PERMITS_IN_USE,
  readers: upDownCounter('reader.count', '{reader}', 'Readers that hold a lock'),
  writing: upDownCounter('writer.count', '{writer}', 'Writers that hold a lock'),
  limit: gauge('rate.limit', '{token}', 'Tokens that a rate limiter grants in each interval'),
  'RateLimiter.available': gauge('rate.available', '{token}', 'Tokens that a rate limiter can grant now'),
  pausedFor: gauge('rate.pause.remaining', 's', "Time until a rate limiter's pause ends"),
};
