import { addAbortListener } from 'node:events';
import { costsAtMost } from '../harness/targets.js';
import { ActiveObject, scope } from '../millrace.js';
import { callers, checksum, handler } from '../support/callers.js';

function asking(optionsOf) {
  const actor = new ActiveObject(handler);
  return callers((message) => actor.ask(message, optionsOf()));
}

export default {
  title: 'An ask with an option on, and a scope with two tasks, 64 callers',
  checksum,
  entrants: {
    millrace: () => asking(() => undefined),
    'millrace + timeout': () => asking(() => ({ timeout: 60_000 })),
    'millrace + new signal': () => asking(() => ({ signal: new AbortController().signal })),
    'millrace scope': () =>
      callers((message) =>
        scope(({ spawn }) => {
          void spawn(() => handler(0));
          return spawn(() => handler(message));
        }),
      ),
  },
  unranked: {
    'a new signal': () =>
      callers((message) => handler(message + Number(new AbortController().signal.aborted))),
    'a new signal, listened to': () =>
      callers(async (message) => {
        const listening = addAbortListener(new AbortController().signal, () => {});
        const result = await handler(message);
        listening[Symbol.dispose]();
        return result;
      }),
  },
  targets: [
    costsAtMost('millrace + timeout', 1.7, 'millrace'),
    costsAtMost('millrace scope', 14, 'millrace'),
  ],
};
