// Each entrant has a process of its own, so that none inherits another's heap or compiled code.
import { fork } from 'node:child_process';
import { once } from 'node:events';
import { fileURLToPath } from 'node:url';

const SAMPLE = fileURLToPath(new URL('../sample.js', import.meta.url));
const BASELINE_HOOK = new URL('baseline.js', import.meta.url).href;
const TIMEOUT_MS = 120_000;
const UNSETTLED_AWAIT = 13;

/** The runner's side. `ask()` gives the process's next message, and rejects if it ends or hangs first. */
export function startEntrant(workload, entrant, { node, mixed, baseline }) {
  const child = fork(SAMPLE, [workload.name, entrant, ...(mixed ? ['--mixed'] : [])], {
    execPath: node,
    execArgv: [...workload.nodeFlags, ...(baseline ? ['--import', BASELINE_HOOK] : [])],
    env: { ...process.env, MILLRACE_BASELINE: baseline },
    stdio: ['ignore', 'ignore', 'pipe', 'ipc'],
  });
  let stderr = '';
  let fail;
  let failure;
  child.stderr.on('data', (chunk) => (stderr += chunk));
  child.on('error', (error) => fail?.((failure ??= error)));
  child.on('close', (status, signal) => {
    const hung = status === UNSETTLED_AWAIT && 'It waits for a promise that never settles.';
    fail?.((failure = new Error(hung || stderr.trim() || `It ended with ${signal ?? status}.`)));
  });

  return {
    ask(request) {
      const timer = setTimeout(() => child.kill('SIGKILL'), TIMEOUT_MS);
      return new Promise((resolve, reject) => {
        fail = reject;
        if (failure !== undefined) return reject(failure);
        child.once('message', resolve);
        if (request !== undefined) child.send(request, () => {});
      }).finally(() => clearTimeout(timer));
    },
    stop: () => child.kill('SIGKILL'),
  };
}

/** The entrant's side: sends `greeting`, and then answers each request. */
export async function serve(greeting, answer) {
  // It listens only between answers, so that a promise that never settles ends the process.
  for (let reply = greeting; ;) {
    const request = once(process, 'message');
    process.send(reply);
    reply = await answer((await request)[0]);
  }
}
