// Worker processes, and a log of the jobs that they have done.
import assert from 'node:assert/strict';
import { fork } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { until } from './broker.js';

export class Fleet {
  #folder = mkdtempSync(join(tmpdir(), 'millrace-fleet-'));
  #log = join(this.#folder, 'done');
  #addresses;
  /** Oldest first. */
  #workers = [];

  constructor(t, addresses) {
    this.#addresses = addresses;
    writeFileSync(this.#log, '');
    t.after(async () => {
      while (this.#workers.length > 0) await this.#end('SIGKILL');
      rmSync(this.#folder, { recursive: true });
    });
  }

  async add(count = 1) {
    await Promise.all(Array.from({ length: count }, () => this.#start()));
  }

  /** Ends the oldest worker, which must have lasted until now. */
  async end(signal) {
    assert.deepEqual(await this.#end(signal), signal === 'SIGKILL' ? [null, signal] : [0, null]);
  }

  async stop() {
    await Promise.all([...this.#workers].map(() => this.end('SIGTERM')));
  }

  async pauseDuring(action) {
    for (const { child } of this.#workers) child.send('pause');
    const result = await action();
    for (const { child } of this.#workers) child.send('resume');
    return result;
  }

  tally() {
    const lines = readFileSync(this.#log, 'utf8').split('\n').slice(0, -1);
    const done = new Set(lines).size;
    return { done, duplicates: lines.length - done };
  }

  async reach(count) {
    await until(() => this.tally().done >= count).catch((cause) => {
      throw new Error(`${this.tally().done} jobs are done, and not ${count}`, { cause });
    });
  }

  async #start() {
    const child = fork(new URL('worker.js', import.meta.url), [this.#log, ...this.#addresses], {
      stdio: ['ignore', 'ignore', 'inherit', 'ipc'],
    });
    const exited = once(child, 'exit');
    this.#workers.push({ child, exited });
    assert.equal((await Promise.race([once(child, 'message'), exited]))[0], 'ready');
  }

  #end(signal) {
    const { child, exited } = this.#workers.shift();
    child.kill(signal);
    return exited;
  }
}
