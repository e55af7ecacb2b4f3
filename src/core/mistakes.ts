// Warns of an option that is plainly a mistake. JavaScript ignores a key that nobody reads, so a misspelt or misplaced
// limit would otherwise leave a program with no limit, and with no sign of that.
//
// Each public function that takes options passes them here, with the names of its own options. compat/options.test.js
// compares those names with the declared types.
//
// Invariants:
// - Nothing here throws, or changes what a call does.
// - A function warns of each option only once in a process.
// - A key that resembles no option is never a mistake, because people pass a context or a `RequestInit` as options.
import { hooks } from './hooks.js';
import { warn } from './platform/host-globals.js';

/**
 * For some of our options, the names that people write in their place. Most come from other libraries. A row applies only
 * to a function that has the row's option, and the first such row wins.
 */
const OTHER_NAMES: Record<string, string> = {
  attemptTimeout: 'runTimeout',
  attempts: 'retries maxRetries maxAttempts numOfAttempts',
  backoff: 'delay retryDelay minTimeout maxTimeout factor jitter',
  capacity: 'highWaterMark bufferSize size',
  concurrency: 'limit maxConcurrent maxConcurrency concurrent parallel',
  cooldown: 'resetTimeout halfOpenAfter',
  delay: 'wait',
  gracePeriod: 'timeout',
  limit: 'intervalCap tokensPerInterval points',
  maxDelay: 'maxWait',
  maxWaiting: 'maxQueue maxQueueSize maxPending maxWaitingClients',
  rate: 'rateLimiter intervalCap interval minTime',
  rateLimiter: 'rate rateLimit intervalCap interval minTime',
  retry: 'retries maxRetries attempts backoff attemptTimeout breaker',
  retryOnError: 'shouldRetry retryIf',
  onRetry: 'onFailedAttempt',
  runs: 'numRuns maxRuns',
  signal: 'abortSignal',
  size: 'maxBatchSize batchSize maxSize',
  threads: 'maxThreads maxWorkers concurrency',
  timeout: 'waitTimeout',
};

/**
 * Where our options belong, for a warning about an option in the wrong place. `mode` and `window` are left out because a
 * `RequestInit` has them too, and so are words as common as `id` and `path`.
 */
const PLACES: Record<string, string> = {
  'a call such as send or run, or pipeline()': 'signal timeout',
  'a call such as run or ask': 'waitTimeout',
  'a call such as run or ask, or the constructor of a SingleFlight, a Batcher or a thread': 'runTimeout',
  "a semaphore's or a limiter's run or acquire": 'weight',
  "a TaskQueue's run or enqueue": 'priority',
  'a stage such as map, or a constructor such as TaskQueue': 'concurrency rateLimiter',
  'a stage such as map': 'ordered perKey retry acquire',
  'pipeline()': 'onProgress',
  'retry()':
    'attempts backoff attemptTimeout breaker retryOnError retryOnResult retryAfter stopRetrying onRetry',
  'supervise()': 'maxRestarts restartOn onRestart',
  'stop()': 'gracePeriod',
  'a RateLimiter': 'limit interval burst countFrom',
  'a Channel': 'overflow',
  "another function, or an object's constructor":
    'name capacity maxWaiting pause onError onDrop idleTimeout createTimeout startTimeout maxWait maxWeight maxDelay ' +
    'cooldown threshold stagger threads concurrent stepwise',
};

const wordSets = /* @__PURE__ */ new Map<string, Set<string>>();
const warnings = /* @__PURE__ */ new Set<string>();
/** One function may hand its options on to another, as `subscribe` does to `new Channel`. Only the first should warn. */
const mistakenObjects = /* @__PURE__ */ new WeakSet<object>();

/** Warns of the mistakes in `options`. `where` names the function, and `known` lists its options, with spaces between. */
export function warnOfMistakes(where: string, options: unknown, known: string): void {
  if (typeof options !== 'object' || options === null) return;
  try {
    const names = wordsOf(known);
    for (const key in options) {
      if (!names.has(key)) return warnOfUnknownKeys(where, options as Record<string, unknown>, names);
    }
  } catch {
    // A getter or a proxy of the user's has thrown, or the host's `emitWarning` is a stub that throws.
  }
}

/** `warnOfMistakes` for a call such as `send`, which is made too often to be checked unless diagnostics are on. */
export function warnIfDiagnosing(where: string, options: unknown, known: string): void {
  if (options !== undefined && hooks.isDiagnosing) warnOfMistakes(where, options, known);
}

function warnOfUnknownKeys(where: string, options: Record<string, unknown>, names: Set<string>): void {
  // An instance of a class, such as a context or a `Request`, was not written for this call. We do not compare the
  // prototype with `Object.prototype`, because an object literal may come from another realm.
  const prototype: unknown = Object.getPrototypeOf(options);
  if ((prototype !== null && Object.getPrototypeOf(prototype) !== null) || mistakenObjects.has(options))
    return;

  const unknown = Object.keys(options)
    .filter((key) => !names.has(key))
    .map((key) => ({ key, meant: findMeantOption(key, names), place: findPlace(key, options) }));
  // If a key means nothing to us, the object serves other code too. That code may well have a `timeout` of its own.
  const isShared = unknown.some(({ meant, place }) => meant === undefined && place === undefined);

  for (const { key, meant, place } of unknown) {
    let advice: string;
    if (meant !== undefined) {
      // The `attempt` of a retry's context resembles `attempts`, and a copy of that context has a signal too.
      const isFromContext = key === 'attempt' && 'signal' in options;
      if (meant in options || isFromContext || (isShared && place !== undefined)) continue;
      advice = `Use "${meant}" instead.`;
    } else {
      if (isShared) continue;
      advice = `It belongs to ${place}. The options here are: ${[...names].join(', ')}.`;
    }
    if (options[key] === undefined) continue;
    mistakenObjects.add(options);
    warnOnce(`"${key}" is not an option of ${where}. ${advice}`);
  }
}

/** Returns the option among `names` that the user probably meant by `key`. */
function findMeantOption(key: string, names: Set<string>): string | undefined {
  const withoutUnit = key.replace(/(Ms|MS|_ms|Millis)$/, '');
  const spelling = withoutUnit.replace(/[-_]/g, '').toLowerCase();
  return (
    [...names].find((name) => isNearMiss(spelling, name.toLowerCase())) ??
    Object.keys(OTHER_NAMES).find(
      (name) => names.has(name) && wordsOf(OTHER_NAMES[name] as string).has(withoutUnit),
    )
  );
}

function findPlace(key: string, options: Record<string, unknown>): string | undefined {
  // Our `priority` is a number, and that of a `RequestInit` is a string.
  if (key === 'priority' && typeof options[key] === 'string') return undefined;
  return Object.keys(PLACES).find((place) => wordsOf(PLACES[place] as string).has(key));
}

/** Whether the words are equal, or differ only by one letter that is added, missing, changed or swapped with the next. */
function isNearMiss(word: string, name: string): boolean {
  if (word === name) return true;
  // A short word, or a word with another first letter, is more often a different word, as `height` is from `weight`.
  if (name.length < 5 || word[0] !== name[0]) return false;
  let same = 0;
  while (word[same] === name[same]) same++;
  const [wordRest, nameRest] = [word.slice(same), name.slice(same)];
  return (
    wordRest.slice(1) === nameRest ||
    wordRest === nameRest.slice(1) ||
    wordRest.slice(1) === nameRest.slice(1) ||
    wordRest.replace(/(.)(.)/, '$2$1') === nameRest
  );
}

function wordsOf(list: string): Set<string> {
  let words = wordSets.get(list);
  if (words === undefined) {
    words = new Set(list.split(' '));
    wordSets.set(list, words);
  }
  return words;
}

function warnOnce(message: string): void {
  if (warnings.has(message)) return;
  warnings.add(message);
  warn(message);
}
