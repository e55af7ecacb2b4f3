// A Stryker test runner that keeps one vitest worker alive for many mutants. Stryker's own starts a worker and loads
// the source again for each, which takes far longer than the tests do.
import { BroadcastChannel } from 'node:worker_threads';
import { declareClassPlugin, PluginKind } from '@stryker-mutator/api/plugin';
import { DryRunStatus, MutantRunStatus, TestStatus } from '@stryker-mutator/api/test-runner';
import { createVitest } from 'vitest/node';

/** One run of `test-server.js`. `ask` gives `undefined` once that has ended, as it does if its worker dies. */
async function startServer(vitest) {
  const channel = new BroadcastChannel('mutation');
  let answer;
  const nextAnswer = () => new Promise((resolve) => (answer = resolve));
  channel.onmessage = ({ data }) => answer(data);
  const ready = nextAnswer();
  let over = false;
  const ended = vitest.start().then(() => {
    over = true;
    channel.close();
    answer(undefined);
  });
  await ready;
  return {
    ask: (request) => (over ? undefined : (channel.postMessage(request), nextAnswer())),
    stop: () => (over || channel.postMessage({ type: 'stop' }), ended),
  };
}

class WarmRunner {
  static inject = [];
  #vitest;
  #server;

  capabilities() {
    // Or Stryker would start a new process for each mutant that is also reached as the modules load.
    return { reloadEnvironment: true };
  }

  async init() {
    this.#vitest = await createVitest('test', { config: 'mutation/vitest.config.ts', watch: false });
  }

  async dryRun() {
    await this.#restart();
    const { tests, coverage } = await this.#server.ask({ type: 'cover' });
    return {
      status: DryRunStatus.Complete,
      tests: tests.map((test) => ({
        ...test,
        status: test.failureMessage === undefined ? TestStatus.Success : TestStatus.Failed,
      })),
      mutantCoverage: coverage,
    };
  }

  async mutantRun({ activeMutant: { id }, testFilter, hitLimit }) {
    const request = { type: 'try', id, testFilter, hitLimit };
    const fresh = this.#server === undefined;
    if (fresh) await this.#restart();
    let outcome = await this.#server.ask(request);
    if (!fresh && outcome?.spoilt !== false) {
      // An earlier mutant may have done the damage.
      await this.#restart();
      outcome = await this.#server.ask(request);
    }
    if (outcome?.spoilt !== false) await this.#stop();
    if (outcome === undefined)
      return { status: MutantRunStatus.Error, errorMessage: 'the tests did not run' };
    const { nrOfTests, killedBy, failureMessage } = outcome;
    return killedBy === undefined
      ? { status: MutantRunStatus.Survived, nrOfTests }
      : { status: MutantRunStatus.Killed, nrOfTests, killedBy: [killedBy], failureMessage };
  }

  async dispose() {
    await this.#stop();
    await this.#vitest?.close();
  }

  async #stop() {
    await this.#server?.stop();
    this.#server = undefined;
  }

  async #restart() {
    await this.#stop();
    this.#server = await startServer(this.#vitest);
  }
}

export const strykerPlugins = [declareClassPlugin(PluginKind.TestRunner, 'warm', WarmRunner)];
