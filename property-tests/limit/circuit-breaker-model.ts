// The model of a CircuitBreaker: a list of its states so far, and a list of the results that count.
export interface BreakerSpec {
  readonly threshold: number | { ratio: number; within: number; minimum: number };
  readonly cooldown: number;
}

/** A call that was let through. `period` is how many changes of state came before it. */
export interface AdmittedCall {
  readonly period: number;
  isRecorded: boolean;
  running: boolean;
}

const now = () => performance.now();

export class BreakerModel {
  readonly changes: string[] = [];
  lastFailure: unknown;
  #openedAt = 0;
  #results: { at: number; failed: boolean }[] = [];
  readonly #admitted: AdmittedCall[] = [];
  readonly #spec: BreakerSpec;

  constructor(spec: BreakerSpec) {
    this.#spec = spec;
  }

  get state() {
    if (this.changes.at(-1) === 'open' && this.cooldownLeft <= 0) this.changes.push('half-open');
    return this.changes.at(-1) ?? 'closed';
  }

  get cooldownLeft() {
    return this.#openedAt + this.#spec.cooldown - now();
  }

  get refuses() {
    if (this.state !== 'half-open') return this.state === 'open';
    return this.#admitted.some(({ period, running }) => running && period === this.changes.length);
  }

  admit() {
    const admittedCall = { period: this.changes.length, isRecorded: false, running: true };
    this.#admitted.push(admittedCall);
    return admittedCall;
  }

  /** Records how a call ended. Without a `verdict`, the call counts as neither a success nor a failure. */
  record(admittedCall: AdmittedCall, verdict?: { failed: boolean; error?: unknown }) {
    const counts = !admittedCall.isRecorded && admittedCall.period === this.changes.length;
    admittedCall.isRecorded = true;
    if (!counts || verdict === undefined) return;
    const { failed, error } = verdict;
    if (failed) this.lastFailure = error;
    this.#results.push({ at: now(), failed });
    const probed = this.state === 'half-open';
    if (probed ? failed : this.#isOverThreshold()) {
      this.changes.push('open');
      this.#openedAt = now();
    } else if (probed) {
      this.changes.push('closed');
      this.#results = [];
    }
  }

  #isOverThreshold() {
    const { threshold } = this.#spec;
    if (typeof threshold === 'number')
      return this.#results.slice(-threshold).filter(({ failed }) => failed).length === threshold;
    const recent = this.#results.filter(({ at }) => at + threshold.within > now());
    const failures = recent.filter(({ failed }) => failed);
    return recent.length >= threshold.minimum && failures.length / recent.length >= threshold.ratio;
  }
}
