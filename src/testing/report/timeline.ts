import { RESOLVED } from '../../core/schedule/time-slice.js';
import { captureStack } from '../../core/call-site.js';
import type { Job } from '../../core/run/job.js';
import { glance } from '../../core/schedule/now.js';
import type { Observer } from '../../core/hooks.js';
import { callName, type Resource } from '../../core/wait/resource.js';
import type { WaitLog } from '../../core/wait/wait-log.js';
import type { Waiter } from '../../core/wait/waiter.js';
import type { HeldCall, Witness } from '../run/scheduler.js';
import type { Step } from '../run/step.js';
import type { Timer } from '../run/virtual-clock.js';
import { shortSite } from './site.js';
import type { Row } from './table.js';
import { type Column, Tasks } from './tasks.js';

/** Something that will get a row when it happens. */
interface Expected {
  readonly task: Column;
  readonly text: string;
  readonly stack: Error | undefined;
  /** Whether its task counts it as a wait. */
  claimed: boolean;
  unusual?: boolean;
  /** It has a row only if it is unusual. */
  quiet?: boolean;
}

/** Keeps what happened in one run, with the task to which it happened. */
export class Timeline implements Witness, Observer {
  readonly tasks = new Tasks();
  readonly rows: Row[] = [];
  readonly #log: WaitLog;
  readonly #wantsSite: () => boolean;
  readonly #expected = new WeakMap<Step | Waiter, Expected>();
  readonly #callers = new WeakMap<Job, Expected>();

  constructor(log: WaitLog, wantsSite: () => boolean) {
    this.#log = log;
    this.#wantsSite = wantsSite;
  }

  parked(waiter: Waiter): void {
    const text = `${callName(waiter.resource, waiter.operation)} resumes`;
    const expected = {
      task: this.tasks.claim(),
      text,
      stack: this.#log.waits.get(waiter)?.stack,
      claimed: true,
    };
    this.#expected.set(waiter, expected);
    if (waiter.job !== undefined && !waiter.resource.isDetached) this.#callers.set(waiter.job, expected);
  }

  /** A function that runs for a caller is part of that caller's task. */
  started(job: Job, invoke: () => unknown): unknown {
    const caller = this.#callers.get(job);
    if (caller === undefined) return invoke();
    release(caller);
    return this.tasks.run(caller.task, invoke);
  }

  settled(waiter: Waiter): void {
    this.#happen(this.#expected.get(waiter), false);
  }

  served(resource: Resource, operation: string): void {
    const expected = this.#expect(`${callName(resource, operation)} resumes`, true);
    this.#add(expected, false);
    void RESOLVED.then(() => release(expected));
  }

  held(step: Step, { resource: owner, operation, waiter, internal, first }: HeldCall): void {
    const text = internal
      ? `${owner.label} ${operation === 'turn' ? 'takes its turn' : 'goes on'}`
      : `${callName(owner, operation)} resumes`;
    const expected = (waiter && this.#expected.get(waiter)) ?? this.#expect(text, !internal);
    if (waiter !== undefined) this.#expected.delete(waiter);
    this.#expected.set(step, Object.assign(expected, { unusual: first, quiet: internal }));
  }

  made(step: Step, text: string | undefined): void {
    const own = step.kind === 'timer' ? `a timer of ${(step as Timer).ms} ms fires` : 'the turn ends';
    const expected = this.#expect(text ?? own, text !== undefined && step.kind !== 'abort');
    this.#expected.set(
      step,
      Object.assign(expected, {
        unusual: step.kind === 'abort',
        quiet: text === undefined && step.kind !== 'timer',
      }),
    );
  }

  ran(step: Step): void {
    const expected = this.#expected.get(step) as Expected;
    this.tasks.resumed(expected.task);
    this.#happen(expected, step.setback !== undefined);
  }

  cancelled(step: Step): void {
    release(this.#expected.get(step) as Expected);
  }

  note(text: string, unusual: boolean): void {
    this.#add(this.#expect(text, false), unusual);
  }

  siteOf(step: Step): string {
    return shortSite(this.#expected.get(step)?.stack);
  }

  #expect(text: string, claimed: boolean): Expected {
    const stack = this.#wantsSite() ? captureStack() : undefined;
    return { task: claimed ? this.tasks.claim() : this.tasks.current, text, stack, claimed };
  }

  #happen(expected: Expected | undefined, overtaken: boolean): void {
    if (expected === undefined) return;
    release(expected);
    const unusual = overtaken || expected.unusual === true;
    if (unusual || expected.quiet !== true) this.#add(expected, unusual);
  }

  #add({ task, text, stack }: Expected, unusual: boolean): void {
    // A sleep and its timer are one event.
    const timer =
      text.startsWith('sleep(') && this.rows.at(-1)?.text.startsWith('a timer') ? this.rows.pop() : undefined;
    this.rows.push({ task, text, stack, unusual: unusual || timer?.unusual === true, time: glance() });
  }
}

function release(expected: Expected): void {
  if (expected.claimed) expected.task.waits--;
  expected.claimed = false;
}
