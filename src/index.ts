/// <reference lib="esnext.disposable" preserve="true" />

declare global {
  // Merges with the platform's own declaration, and lets a project that has none compile.
  interface AbortSignal {
    readonly aborted: boolean;
  }
}

export {
  ChannelClosedError,
  DeadlockError,
  MillraceError,
  OverflowError,
  StoppedError,
  TimeoutError,
} from './core/errors.js';
export type { TaskContext } from './core/context.js';
export type { WaitOptions } from './core/options.js';
export type { StopOptions } from './core/shutdown.js';

export { sleep } from './time/sleep.js';

export { Channel } from './channel/channel.js';
export type { ChannelOptions } from './channel/conduit.js';
export type { ChannelStats, Receiver, Sender } from './channel/ends.js';
export type { SendCase } from './channel/send-case.js';

export type { Permit } from './sync/permits.js';
export { Semaphore, type SemaphoreStats } from './sync/semaphore.js';
export { type PauseStats, type PauseToken, PauseTokenSource, type PauseWorker } from './sync/pause.js';

export { ActiveObject } from './actor/active-object.js';
export type { ActorOptions, ActorStats } from './actor/mailbox.js';

export { type Pipeline, pipeline, type PipelineOptions } from './pipeline/pipeline.js';
export type { StageOptions } from './pipeline/stage-options.js';
export type { PipelineStats, StageStats } from './pipeline/stats.js';
