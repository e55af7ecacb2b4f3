// Small programs with a bug that shows only when some I/O takes the right length of time. Each takes the `t` of explore
// and the length of its debounce, lease, window or TTL, and resolves with whether its bug showed.

const wait = (ms) => new Promise((resolve) => setTimeout(resolve, ms));

/** Pressing Enter cancels the debounce, but not a search that it has already sent. That search's answer can come last. */
async function debounce(t, ms) {
  const searches = [];
  let timer;
  let shown;
  const search = (query) => searches.push(t.yield().then(() => (shown = query)));
  for (const query of ['a', 'ab']) {
    await t.yield();
    clearTimeout(timer);
    timer = setTimeout(search, ms, query);
  }
  await t.yield();
  clearTimeout(timer);
  search('abc');
  await Promise.all(searches);
  return shown !== 'abc';
}

/** A holder checks its lease and then writes, which takes 3 ms. The lease can expire in between. */
async function lease(t, ms) {
  const expires = Date.now() + ms;
  let holder = 'first';
  const takeover = wait(ms).then(() => (holder = 'second'));
  await t.yield();
  await t.yield();
  let showed = false;
  if (Date.now() < expires) {
    await wait(3);
    showed = holder !== 'first';
  }
  await takeover;
  return showed;
}

/** A fixed window allows two calls. Calls just before and just after its end make a burst of three. */
async function rateWindow(t, ms) {
  const admitted = [];
  let used = 0;
  const reset = setInterval(() => (used = 0), ms);
  for (let call = 0; call < 5; call++) {
    await t.yield();
    if (used++ < 2) admitted.push(Date.now());
  }
  clearInterval(reset);
  return admitted.some((time, at) => admitted[at + 2] - time < ms / 20);
}

/** Replacing an entry does not cancel the old entry's timer, which evicts a new entry that has only just been stored. */
async function cacheTtl(t, ms) {
  const cache = new Map();
  function store(value) {
    cache.set('key', value);
    setTimeout(() => cache.delete('key'), ms);
  }
  store('old');
  await t.yield();
  store('new');
  const storedAt = Date.now();
  await t.yield();
  return !cache.has('key') && Date.now() - storedAt < ms / 20;
}

/** `has` and `get` each compare the clock with the TTL, and the entry can expire between them. There is no timer. */
async function cacheTtlWithNoTimer(t, ms) {
  const expires = Date.now() + ms;
  const isFresh = () => Date.now() < expires;
  await t.yield();
  if (!isFresh()) return false;
  await t.yield();
  return !isFresh();
}

const PROGRAMS = {
  debounce,
  lease,
  'rate window': rateWindow,
  'cache TTL': cacheTtl,
  'TTL, no timer': cacheTtlWithNoTimer,
};
const LENGTHS = [100, 250, 1000, 5000, 30_000, 60_000, 3_600_000];

/** For each kind of bug, a function that gives the bug of one seed. Seeds differ in the length of time that matters. */
export const timedBugs = Object.entries(PROGRAMS).map(([name, program]) => ({
  name,
  bugOf: (seed) => (t) => program(t, LENGTHS[seed % LENGTHS.length]),
}));
