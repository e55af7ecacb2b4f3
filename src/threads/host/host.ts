import type { FactoryContext } from '../../actor/context.js';
import { checkFunction } from '../../core/arguments.js';
import { codedError } from '../../core/errors.js';
import { ignore } from '../../core/failure.js';
import { SharedBuffer } from '../wire/shared-buffer.js';
import { pack, type PackedError, unpack } from '../wire/errors.js';
import { type FromThread, HELLO, type Hello, type StartMessage, type ToThread } from '../wire/messages.js';
import { listen, nodeThreads, type PortLike, post, multiplex } from '../wire/ports.js';
import { type Factory, HostStrategy } from './host-strategy.js';
import { flushOutput } from './output.js';
import { ReplySender } from './reply-sender.js';

const scope = globalThis as unknown as Partial<PortLike>;
let hosting = false;

function parentOfThread(): PortLike {
  const parent = (nodeThreads?.parentPort as PortLike | null | undefined) ?? undefined;
  if (parent !== undefined) return parent;
  if ('WorkerGlobalScope' in scope || nodeThreads?.isMainThread === false) return scope as PortLike;
  throw codedError(
    'ERR_NOT_A_THREAD',
    'host must be called in a worker, and this is the main thread. Import only types from a worker file',
  );
}

/**
 * A web worker survives an uncaught error, and tells nobody when it closes itself. So we report both as crashes. The
 * report uses the same port as the replies, so that it cannot overtake them.
 */
function reportDeaths(port: PortLike): void {
  const crash = (error: unknown): void =>
    port.postMessage({ type: 'crash', error: pack(error), misuse: false } satisfies FromThread);
  const onUncaught = (event: {
    error?: unknown;
    reason?: unknown;
    message?: string;
    preventDefault(): void;
  }): void => {
    event.preventDefault();
    crash('reason' in event ? event.reason : (event.error ?? new Error(event.message)));
  };
  scope.addEventListener?.('error', onUncaught);
  scope.addEventListener?.('unhandledrejection', onUncaught);
  if (scope.close !== undefined) Reflect.set(scope, 'close', () => crash(new Error('it closed itself')));
}

function start(factory: Factory, port: PortLike, message: StartMessage): HostStrategy {
  const shared = message.shared && new SharedBuffer(message.shared);
  const replies = new ReplySender(port, shared);
  const hosted = new HostStrategy(factory, message, shared, replies);
  const stopped = (error?: PackedError): Promise<void> =>
    flushOutput().then(() => replies.send({ type: 'stopped', error }));
  void hosted.actor.shutdown.completion.promise.then(
    () => stopped(),
    (error: unknown) => stopped(hosted.actor.shutdown.crash === undefined ? pack(error) : undefined),
  );
  return hosted;
}

/**
 * Builds an object in a worker and serves the calls of the {@link threadActor} or {@link threadPool} that
 * started the worker.
 *
 * Call `host` once, as soon as the worker's file has loaded. Do slow setup in the factory, because the time
 * before `host` counts towards {@link ThreadOptions.startTimeout}. The main thread should import only types
 * from a worker's file, since importing a value would run `host` there.
 *
 * If the object stops its own `context.self`, the whole actor or pool stops, and the calls that had not been
 * sent to its thread are rejected. Diagnostics cannot see inside a thread, so they do not report a method
 * that deadlocks by awaiting a call on `self`.
 *
 * @param factory - Builds the object. It may be async, and receives an {@link ActorContext}.
 * @throws An error with the code `ERR_NOT_A_THREAD` on the main thread.
 * @throws An error with the code `ERR_ALREADY_HOSTING` if this worker has already called `host`.
 * @throws `TypeError` if `factory` is not a function.
 *
 * @example
 * ```ts
 * import { isMainThread, Worker } from 'node:worker_threads';
 * import { host, threadActor } from 'millrace/threads';
 *
 * async function loadDictionary() {
 *   const words = new Set(['mill', 'race']); // Slow loading belongs here.
 *   return { has: (word: string) => words.has(word) };
 * }
 * type Dictionary = Awaited<ReturnType<typeof loadDictionary>>;
 *
 * if (isMainThread) {
 *   await using dictionary = threadActor<Dictionary>(() => new Worker(new URL(import.meta.url)));
 *   console.log(await dictionary.has('mill')); // → true
 * } else {
 *   host(loadDictionary);
 * }
 * ```
 */
export function host<T extends object, Self = T>(
  factory: (context: FactoryContext<Self>) => T | PromiseLike<T>,
): void {
  checkFunction('factory', factory);
  const parent = parentOfThread();
  if (hosting)
    throw codedError('ERR_ALREADY_HOSTING', 'host was called twice in one worker, which serves one object');
  hosting = true;
  const { port1, port2 } = new MessageChannel();
  const shares = 'Deno' in scope;
  const port = shares ? multiplex(parent) : (port1 as unknown as PortLike);
  let hosted: HostStrategy;
  function onMessage(message: ToThread): void {
    if (Array.isArray(message)) hosted.receive(message);
    else if (message.type === 'start') hosted = start(factory as Factory, port, message);
    else if (message.type === 'cancel') hosted.cancel(message.id, unpack(message.reason));
    else if (message.type === 'ping') post(port, { type: 'pong' } satisfies FromThread);
    // If the stop fails, `start` gets the same error from `completion` and reports it.
    else hosted.actor.shutdown.stop({ mode: message.mode }).catch(ignore);
  }
  listen(port, onMessage, (error) => hosted.crashed(error));
  reportDeaths(port);
  post(parent, { [HELLO]: true, port: shares ? undefined : port2 } satisfies Hello, shares ? [] : [port2]);
}
