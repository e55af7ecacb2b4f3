import { abortable, every, linkSignals, sleep, waitUntil, withTimeout } from '../../millrace.js';
import { jump } from '../clock.js';
import { INTERVAL } from '../limiters.js';
import { held } from '../tasks.js';

/** Its `size` is that of the links that have not aborted. */
function links(count) {
  const parent = new AbortController();
  const subject = { parent, live: 0, links: [] };
  for (let i = 0; i < count; i++) subject.links.push(link(subject));
  return subject;
}

function link(subject) {
  const made = linkSignals([subject.parent.signal], { timeout: INTERVAL });
  subject.live++;
  made.signal.addEventListener('abort', () => subject.live--);
  return made;
}

export default [
  {
    of: 'sleepers',
    untimedWaits: { sleep: (_, options) => sleep(INTERVAL, options) },
    sweeps: { 'sleep, wake all': () => jump(INTERVAL) },
  },
  {
    of: 'calls that wait for time or for a promise',
    waits: {
      withTimeout: (_, options) =>
        withTimeout(held, options?.timeout ?? INTERVAL, { signal: options?.signal }),
      waitUntil: (_, options) => waitUntil(() => false, { interval: INTERVAL, ...options }),
    },
    untimedWaits: {
      abortable: (_, options) => abortable(held(), options?.signal),
      every: (_, options) => every(INTERVAL, options).next(),
    },
  },
  {
    of: 'links to one signal',
    make: links,
    size: ({ live }) => live,
    steps: {
      linkSignals: ({ parent }) => linkSignals([parent.signal]),
      'LinkedSignal[dispose]': ({ links }, i) => links[i][Symbol.dispose](),
    },
    serves: { 'LinkedSignal.abort': ({ links }, i) => links[i].abort('over') },
    sweeps: { 'linkSignals, abort the parent': ({ parent }) => parent.abort('over') },
  },
];
