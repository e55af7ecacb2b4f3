/// <reference lib="esnext.disposable" preserve="true" />
import './core/platform/dispose-symbols.js';

declare global {
  // Merges with the platform's own declaration, and lets a project that has none compile.
  interface AbortSignal {
    readonly aborted: boolean;
  }
}

export {
  ChannelClosedError,
  CircuitOpenError,
  DeadlockError,
  MillraceError,
  OverflowError,
  StoppedError,
  TimeoutError,
} from './core/errors.js';
export type { Task, TaskContext } from './core/run/context.js';
export type { NameOptions, RunOptions, SignalOptions, WaitOptions } from './core/options.js';
export type { StopOptions } from './core/run/shutdown.js';
export type { WeightOptions } from './core/weight.js';

export { abortable, withTimeout } from './time/abandon.js';
export { every } from './time/every.js';
export { type LinkedSignal, linkSignals } from './time/link-signals.js';
export { sleep } from './time/sleep.js';
export { type Truthy, waitUntil, type WaitUntilOptions } from './time/wait-until.js';

export { Broadcast, type BroadcastStats } from './channel/broadcast.js';
export { Channel } from './channel/channel.js';
export type { ChannelOptions } from './channel/channel-state.js';
export type { ChannelEnd, ChannelStats, Receiver, Sender } from './channel/ends.js';
export {
  type CaseResult,
  type Cases,
  type OrderOptions,
  select,
  type SelectResult,
  trySelect,
} from './channel/select.js';
export type { SendCase } from './channel/send-case.js';
export { Watch, type Watchable, type WatchOptions, type WatchStats } from './channel/watch.js';

export { Deferred } from './sync/deferred.js';
export { AsyncEvent } from './sync/event.js';
export { AsyncLazy, type AsyncLazyOptions, type LazyState } from './sync/lazy.js';
export { Mutex } from './sync/mutex.js';
export { ReadWriteLock } from './sync/read-write-lock.js';
export type { Permit } from './sync/permit.js';
export { Semaphore, type SemaphoreStats } from './sync/semaphore.js';
export { type PauseStats, type PauseToken, PauseTokenSource, type PauseWorker } from './sync/pause.js';

export type { RateOptions } from './limit/rate/rate-options.js';
export { CircuitBreaker, type CircuitBreakerOptions } from './limit/breaker/circuit-breaker.js';
export type { CircuitState } from './limit/breaker/circuit.js';
export {
  KeyedLimiter,
  type KeyedLimiterOptions,
  type KeyedLimiterStats,
  type KeyedRunOptions,
} from './limit/keyed/keyed-limiter.js';
export {
  type Rate,
  RateLimiter,
  type RateLimiterOptions,
  type RateLimiterStats,
} from './limit/rate/rate-limiter.js';
export type { RatioThreshold } from './limit/breaker/threshold.js';

export type { AttemptContext } from './task/retry/attempts.js';
export type { Backoff, ExponentialBackoff, LastAttempt } from './task/retry/backoff.js';
export { Batcher, type BatcherOptions, type BatcherStats, type BatchFunction } from './task/batch/batcher.js';
export { Debouncer, type DebouncerOptions, type DebouncerStats } from './task/batch/debouncer.js';
export { AsyncEmitter } from './task/emitter.js';
export { firstSuccess, type FirstSuccessOptions } from './task/first-success.js';
export { follow } from './task/follow.js';
export { forget } from './task/forget.js';
export { type Outcome, outcome } from './task/outcome.js';
export type { Lease } from './task/pool/lease.js';
export { Pool, type PoolOptions, type PoolStats } from './task/pool/pool.js';
export {
  type SubmitOptions,
  TaskQueue,
  type TaskQueueOptions,
  type TaskQueueStats,
} from './task/queue/task-queue.js';
export { parseRetryAfter } from './task/retry/parse-retry-after.js';
export type { RetryPolicy } from './task/retry/retry-policy.js';
export { retry, type RetryOptions } from './task/retry/retry.js';
export { type Scope, scope, type ScopeOptions, type StartContext } from './task/scope/scope.js';
export {
  SingleFlight,
  type SingleFlightOptions,
  type SingleFlightStats,
} from './task/batch/single-flight.js';

export { ActiveObject } from './actor/active-object.js';
export { ActorMap, type ActorMapOptions, type ActorMapStats } from './actor/actor-map.js';
export { actor } from './actor/actor.js';
export type { ActorOptions, ActorStats } from './actor/options.js';
export type { ActorContext, FactoryContext } from './actor/context.js';
export type { MethodOptions } from './actor/methods.js';
export {
  type ActorControl,
  type MethodName,
  type ActorRef,
  type Asks,
  controlOf,
  type Tells,
} from './actor/ref.js';
export type { SuperviseOptions } from './actor/restarts.js';
export { supervise } from './actor/supervise.js';

export type { Branches, BranchResults, Pipeline, PipelineOptions } from './pipeline/api.js';
export type { IntoOptions } from './pipeline/sinks/into.js';
export type { NodeWritable } from './pipeline/sinks/node-target.js';
export type { WebWritable } from './pipeline/sinks/targets.js';
export type { ItemResult } from './pipeline/tracking/lineage.js';
export { mapAll, type MapAllOptions } from './pipeline/map-all.js';
export { pipeline } from './pipeline/pipeline.js';
export { latest, zip } from './pipeline/sources/combine.js';
export { type EventOptions, fromEvent } from './pipeline/sources/from-event.js';
export { lines, type LinesOptions } from './pipeline/sources/lines.js';
export { merge } from './pipeline/sources/merge.js';
export type { Source } from './pipeline/sources/open.js';
export { fromCallback, type PushOptions } from './pipeline/sources/push.js';
export { track, type TrackOptions } from './pipeline/tracking/track.js';
export type { BatchOptions } from './pipeline/stages/batch.js';
export type { ExpandContext } from './pipeline/stages/expand.js';
export type { StageContext, StageFunction, StageOptions } from './pipeline/stages/options.js';
export { formatStats } from './pipeline/stats/format.js';
export type { PipelineStats, StageStats } from './pipeline/stats/stats.js';
