// The state behind a Batcher. Invariants:
// - An item is in `line` until its batch starts, and only while it has a caller.
// - A batch is the longest run at the head of the line that its limits allow. It is made only when a slot is free,
//   so inputs go on gathering while the function is busy.
// - `byKey` has each item that is in the line, or in a batch that somebody still wants.
import { Alarm } from '../../core/schedule/alarm.js';
import { plural } from '../../core/arguments.js';
import { captureContext } from '../../core/platform/async-context.js';
import { afterYield, loopShouldYield, rejected, soon } from '../../core/schedule/time-slice.js';
import { Context, faceOf, type TaskContext } from '../../core/run/context.js';
import type { ErrorHandler } from '../../core/failure.js';
import { report } from '../../core/run/error-sink.js';
import { Job } from '../../core/run/job.js';
import { mayNest } from '../../core/run/stack-depth.js';
import { List, nodesOf } from '../../core/collections/list.js';
import { now } from '../../core/schedule/now.js';
import { checkMayStart, type WaitOptions } from '../../core/options.js';
import { Shutdown, type Stoppable, stoppedError } from '../../core/run/shutdown.js';
import { Waiter } from '../../core/wait/waiter.js';
import { timedOut } from '../../core/wait/resource.js';
import type { Weighing } from '../../core/weight.js';
import type { Cost } from '../../limit/rate/cost.js';
import { type StartPermit, AdmissionGate } from '../../limit/admission-gate.js';
import { followCallers } from './shared-call.js';
import {
  type Batch,
  checkResults,
  deliver,
  failCallers,
  isLeaving,
  isWanted,
  type Item,
  newItem,
  type Plan,
} from './batch.js';
import type { BatcherStats } from './batcher.js';
import { Turns } from './turns.js';

export interface CollectorSettings extends Weighing {
  readonly label: string;
  readonly fn: (inputs: unknown[], context: TaskContext) => unknown;
  readonly size: number;
  readonly maxWait: number;
  readonly concurrency: number;
  readonly capacity: number;
  readonly costOf: ((inputs: unknown[]) => Cost | undefined) | undefined;
  /** Whether the rate depends on the inputs, so that none may join a batch that waits for it. */
  readonly rateVaries: boolean;
  readonly key: ((input: unknown) => unknown) | undefined;
  readonly onError: ErrorHandler | undefined;
}

const inputsOf = (items: readonly Item[]): unknown[] => items.map((item) => item.input);
const callersOf = (item: Item): Item['callers'] => item.callers;

export class BatcherState implements Stoppable {
  readonly label: string;
  readonly shutdown = new Shutdown(this);
  readonly #settings: CollectorSettings;
  readonly #size: number;
  readonly #creator = captureContext();
  readonly #line = new List<Item>();
  readonly #byKey = new Map<unknown, Item>();
  readonly #running = new List<Batch>();
  readonly #gate = new AdmissionGate(() => soon(this, 'call', this.#advance));
  readonly #alarm = new Alarm(() => this.#advance());
  readonly #turns = new Turns(this.#creator, () => this.#advance());
  #lineWeight = 0;
  #waiting = 0;
  #planned: Plan | undefined;
  #advancing = false;
  #yielding = false;

  constructor(settings: CollectorSettings) {
    this.label = settings.label;
    this.#settings = settings;
    this.#size = Math.min(settings.size, Math.max(1, settings.capacity));
  }

  call<O>(input: unknown, options: WaitOptions | undefined): Promise<O> {
    let item: Item;
    try {
      this.#checkOpen(options);
      item = this.#itemFor(input, options);
    } catch (error) {
      return rejected(this, 'call', error);
    }
    if (item.batch === undefined) this.#waiting++;
    else item.batch.callers++;
    const waiter = new Waiter(this, 'call', item).join(item.callers);
    const result = waiter.wait<O>(options);
    const needsAlarm = this.#line.size === 1 && this.#settings.maxWait > 0;
    if (options?.timeout === 0) this.#startOrRefuse(waiter);
    else if (needsAlarm || this.#isFull()) this.#advance();
    return result;
  }

  stats(): BatcherStats {
    const { concurrency, capacity } = this.#settings;
    const [running, queued] = [this.#running.size, Math.min(this.#line.size, capacity)];
    return { state: this.shutdown.phase, concurrency, running, queued, capacity, waiting: this.#waiting };
  }

  describe(): string {
    const { heldUpBy } = this.#gate;
    const rate = heldUpBy === undefined ? '' : `, ${heldUpBy}`;
    return `${this.#running.size}/${this.#settings.concurrency} running, ${plural(this.#line.size, 'input')} waiting${rate}`;
  }

  spareCapacity(waiter: Waiter): number {
    // With every slot stuck, so is a call whose batch has one of them.
    return waiter.operation === 'stop' ? 0 : this.#settings.concurrency - 1;
  }

  withdrawn(waiter: Waiter, reason: unknown): void {
    if (waiter.operation === 'stop') return;
    const item = waiter.payload as Item;
    const { batch } = item;
    if (batch === undefined) {
      this.#waiting--;
      if (isWanted(item)) return;
      this.#leaveLine(item);
      this.#forget(item);
      if (item.plan !== undefined) item.plan.outdated = true;
      // Not at once: the signal that took this caller may be about to take others.
      if (this.#line.size > 0) this.#yield(soon);
      else this.#advance();
    } else if (--batch.callers === 0) {
      for (const member of batch.items) this.#forget(member);
      batch.job.abort(reason);
    }
  }

  drain(): void {
    this.#advance();
  }

  abort(): void {
    this.#fail(nodesOf(this.#line), () => stoppedError(this, 'call'));
    this.#advance();
    for (const { job } of nodesOf(this.#running)) job.abort(stoppedError(this, 'call'));
  }

  #checkOpen(options: WaitOptions | undefined): void {
    checkMayStart(options);
    if (this.shutdown.phase !== 'running') throw stoppedError(this, 'call');
  }

  #itemFor(input: unknown, options: WaitOptions | undefined): Item {
    const { key: keyOf, weigh, maxWait } = this.#settings;
    const key = keyOf?.(input);
    const weight = weigh === undefined ? 0 : weigh(input);
    // Those two are the user's code.
    if (keyOf !== undefined || weigh !== undefined) this.#checkOpen(options);
    const shared = keyOf && this.#byKey.get(key);
    if (shared !== undefined) {
      if (options?.timeout === 0) throw timedOut(this, 'call', 0);
      return shared;
    }
    const item = newItem(input, key, weight, maxWait === 0 ? this.#turns.next() : now() + maxWait);
    if (keyOf !== undefined) this.#byKey.set(key, item);
    this.#line.push(item);
    this.#lineWeight += weight;
    return item;
  }

  #startOrRefuse(waiter: Waiter<Item>): void {
    this.#startDue(true);
    if (waiter.payload.batch === undefined) waiter.cancel(timedOut(this, 'call', 0), false);
  }

  readonly #advance = (): void => {
    if (mayNest()) this.#startDue(false);
    else this.#yield(soon);
  };

  #yield(until: typeof soon): void {
    if (this.#yielding) return;
    this.#yielding = true;
    until(this, 'call', () => {
      this.#yielding = false;
      this.#advance();
    });
  }

  /** Starts the batches that are due, and then waits for whatever holds up the next. */
  #startDue(urgent: boolean): void {
    if (this.#advancing) return;
    this.#advancing = true;
    // One reading, or a batch that came due between two would be neither started nor waited for.
    const time = this.#settings.maxWait === 0 ? this.#turns.count : now();
    while ((urgent || !this.#yielding) && this.#mayStart(time) && this.#startNext()) {
      if (!urgent && loopShouldYield(this)) this.#yield(afterYield);
    }
    this.#advancing = false;

    const { first } = this.#line;
    if (!this.#mayStart(time)) {
      this.#planned = undefined;
      this.#gate.release();
    }
    if (this.#settings.maxWait > 0)
      this.#alarm.set(first && !this.#isDue(first, time) ? first.due : Infinity);
    if (first !== undefined) return;
    this.#turns.dismiss();
    if (this.#running.size === 0 && this.shutdown.phase !== 'running') this.shutdown.finish();
  }

  #isFull(): boolean {
    return this.#line.size >= this.#size || this.#lineWeight >= this.#settings.maxWeight;
  }

  #isDue(first: Item, time: number): boolean {
    return first.due <= time || this.#isFull() || this.shutdown.phase !== 'running';
  }

  #mayStart(time: number): boolean {
    const { first } = this.#line;
    return first !== undefined && this.#running.size < this.#settings.concurrency && this.#isDue(first, time);
  }

  /** False if the next batch has to wait. */
  #startNext(): boolean {
    const { costOf, rateVaries } = this.#settings;
    const planned = this.#planned;
    if (this.#gate.waiting && !planned?.outdated) return false;
    const kept = rateVaries ? planned?.items.filter(isWanted) : undefined;
    const items = kept?.length ? kept : this.#headOfLine();
    // Its withdrawal will bring us back here.
    if (items.some(isLeaving)) return false;
    if (costOf !== undefined) {
      try {
        const plan = planned?.outdated === false ? planned : this.#plan(rateVaries ? items : []);
        if (plan !== planned) plan.cost = this.#creator.runInAsyncScope(costOf, undefined, inputsOf(items));
        // The user's function has made one of them leave.
        if (plan.outdated) return true;
        if (!this.#gate.ask(plan.cost)) return false;
      } catch (error) {
        this.#fail(items, () => error);
        return true;
      }
    }
    this.#planned = undefined;
    this.#start(items, this.#gate.pass());
    return true;
  }

  #plan(items: readonly Item[]): Plan {
    const plan: Plan = { items, cost: undefined, outdated: false };
    for (const item of items) item.plan = plan;
    return (this.#planned = plan);
  }

  #headOfLine(): Item[] {
    const items: Item[] = [];
    let weight = 0;
    for (let item = this.#line.first; item !== undefined && items.length < this.#size; item = item.next) {
      if ((weight += item.weight) > this.#settings.maxWeight && items.length > 0) break;
      items.push(item);
    }
    return items;
  }

  #start(items: Item[], pass: StartPermit): void {
    const job = new Job(this, undefined, 1, this.#creator);
    const batch: Batch = { previous: undefined, next: undefined, items, job, callers: 0 };
    for (const item of items) {
      this.#leaveLine(item);
      item.batch = batch;
      batch.callers += item.callers.size;
    }
    this.#waiting -= batch.callers;
    this.#running.push(batch);
    // Bound, since a new closure's first call takes a detour to find its code.
    job.perform(this.#callFunction, inputsOf(items), {
      returned: this.#finish.bind(this, batch, pass, true),
      threw: this.#finish.bind(this, batch, pass, false),
    });
    pass.started();
  }

  readonly #callFunction = (inputs: unknown[], context: Context): unknown => {
    const { fn } = this.#settings;
    return fn(inputs, faceOf(context));
  };

  #finish(batch: Batch, pass: StartPermit, returned: boolean, outcome: unknown): void {
    const { items, job } = batch;
    const unheard: unknown[] = [];
    followCallers(job.context, items, callersOf);
    for (const item of items) this.#forget(item);
    try {
      if (!returned) throw outcome;
      const results = checkResults(this.label, outcome, items.length);
      for (let index = 0; index < items.length; index++) {
        Context.addResult(job.context, results[index]);
        if (!deliver(items[index] as Item, results[index])) unheard.push(results[index]);
      }
    } catch (error) {
      if (batch.callers === 0) unheard.push(error);
      for (const item of items) failCallers(item, () => error);
    }
    job.end();
    const { onError } = this.#settings;
    for (const error of unheard) {
      if (onError !== undefined && !job.isCancellation(error))
        this.#creator.runInAsyncScope(report, undefined, error, onError);
    }
    this.#running.remove(batch);
    pass.finished();
    this.#advance();
  }

  /** For items that are in the line, or have left it with their callers. */
  #fail(items: readonly Item[], errorFor: () => unknown): void {
    if (this.#planned !== undefined) this.#planned.outdated = true;
    for (const item of items.filter(isWanted)) {
      this.#waiting -= item.callers.size;
      this.#leaveLine(item);
      this.#forget(item);
      failCallers(item, errorFor);
    }
  }

  #leaveLine(item: Item): void {
    this.#line.remove(item);
    // Fractions would not add up to 0 again.
    this.#lineWeight = this.#line.size === 0 ? 0 : this.#lineWeight - item.weight;
  }

  #forget(item: Item): void {
    if (this.#settings.key !== undefined && this.#byKey.get(item.key) === item) this.#byKey.delete(item.key);
  }
}
