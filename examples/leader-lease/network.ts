// A small simulated network. `t.fake` gives each message its latency, and `t.chance` loses some of them.
import type { ScenarioContext } from 'millrace/testing';

const LOSS_RATE = 0.03;

export class Network<Request, Reply> {
  /** The host that a partition has cut off from the others, if any. */
  isolated: string | undefined;
  readonly #t: ScenarioContext;
  readonly #hosts = new Map<string, (request: Request) => Promise<Reply>>();

  constructor(t: ScenarioContext) {
    this.#t = t;
  }

  /** Call this inside the host's process. A fake belongs to the process that made it, and is silent once that crashes. */
  listen(host: string, handle: (request: Request) => Promise<Reply>): void {
    const remote = this.#t.fake(handle, { name: host });
    this.#hosts.set(host, async (request) => (await remote(request)) as Reply);
  }

  /** As on a real network, nobody is told that a message was lost. So the caller needs a timeout. */
  async call(from: string, to: string, request: Request): Promise<Reply> {
    await this.#cross(from, to);
    const reply = await this.#hosts.get(to)!(request);
    await this.#cross(to, from);
    return reply;
  }

  async #cross(from: string, to: string): Promise<void> {
    if (from === to) return;
    const isPartitioned = this.isolated === from || this.isolated === to;
    if (isPartitioned || this.#t.chance(LOSS_RATE)) await new Promise(() => {});
  }
}
