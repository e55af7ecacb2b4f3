// What every host with Node's modules lends the suite.
import { AsyncLocalStorage } from 'node:async_hooks';
import { clearTimeout, setTimeout } from 'node:timers';
import { setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';

function collect() {
  if (globalThis.gc) return globalThis.gc();
  setFlagsFromString('--expose-gc');
  runInNewContext('gc')();
}

export const nodeParts = {
  origin: process.env.SMOKE_ORIGIN,
  AsyncLocalStorage,
  setTimeout,
  clearTimeout,
  collect,
  foreignRejection: () => runInNewContext("Promise.reject('foreign')"),
};
