// Ends a pull that the server has forgotten, as happens when a cluster changes its leader.
//
// The client has its own check for that, which ends a pull after about a second without a message or a heartbeat. But on
// a slow link, one large message can take longer than that, and the heartbeats queue behind the message. The client would
// then drop the message on every delivery. So we turn that check off, and use a check that does not depend on speed.
//
// A connection delivers in order. If we send a request after the pull has expired, and the answer arrives, then nothing
// of the pull can still be on its way.
import { startTimer, type StopTimer } from '../core/schedule/timers.js';
import type { Pull } from './client.js';
import type { ConnectionMonitor } from './connection-monitor.js';
import { PULL_MS } from './consumer-config.js';

/** This is longer than a pull lasts, so a pull that ends normally costs no request. */
const CHECK_INTERVAL_MS = 1.5 * PULL_MS;
/**
 * While a pull is silent, we ask for the consumer's settings at each interval. One answer does not prove that the pull has
 * expired, because the client repeats a pull after it reconnects, and may have done so just before our request. By the
 * second request, that repeated pull has expired too.
 */
const ANSWERS_NEEDED = 2;

// The client has no option to turn its check off, and `clearTimers` is not in its types. If a later client drops the
// method, its own check stays in charge, which fails only on a slow link.
type WithHeartbeatCheck = Pull & { clearTimers?(): void };

export class PullWatchdog {
  readonly #pull: Pull;
  readonly #monitor: ConnectionMonitor;
  /** How many requests in a row the server has answered since the last message. */
  #answers = 0;
  #isStopped = false;
  #stopTimer: StopTimer | undefined;

  constructor(pull: WithHeartbeatCheck, monitor: ConnectionMonitor) {
    this.#pull = pull;
    this.#monitor = monitor;
    if (typeof pull.clearTimers !== 'function') return;
    pull.clearTimers();
    this.#checkLater();
  }

  reportMessage(): void {
    this.#answers = 0;
  }

  stop(): void {
    this.#isStopped = true;
    this.#stopTimer?.();
  }

  #checkLater(): void {
    this.#stopTimer = startTimer(CHECK_INTERVAL_MS, () => void this.#check());
  }

  async #check(): Promise<void> {
    const isAnswered = await this.#monitor.check();
    if (this.#isStopped) return;
    this.#answers = isAnswered ? this.#answers + 1 : 0;
    if (this.#answers < ANSWERS_NEEDED) this.#checkLater();
    else this.#pull.stop();
  }
}
