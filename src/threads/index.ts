/// <reference lib="esnext.disposable" preserve="true" />
import '../core/platform/dispose-symbols.js';

export type { WorkerLike } from './caller/worker-handle.js';
export { host } from './host/host.js';
export { threadActor, type ThreadOptions, threadPool, type ThreadPoolOptions } from './thread-actor.js';
export { transfer } from './wire/transfer.js';
