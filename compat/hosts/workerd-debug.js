// A Worker that turns diagnostics on as it loads, which is before millrace has found `node:async_hooks`.
import { Mutex } from 'millrace';
import { enableDiagnostics } from 'millrace/debug';

enableDiagnostics();

export default {
  async fetch() {
    const mutex = new Mutex();
    async function lockAgainAfterAwait() {
      await Promise.resolve();
      await mutex.run(() => {}, { timeout: 100 });
    }
    return Response.json(await mutex.run(lockAgainAfterAwait).catch((error) => error.name));
  },
};
