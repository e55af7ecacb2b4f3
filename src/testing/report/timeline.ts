// Records what happened in one run, as rows that each belong to a task.
//
// A row's task and call site are known when a wait begins, but the row's place is known only when the wait ends. So
// each wait and step has a pending row, which is added to the timeline when the wait ends or the step runs.
import { captureStack } from '../../core/call-site.js';
import type { Observer } from '../../core/hooks.js';
import type { Job } from '../../core/run/job.js';
import { glance } from '../../core/schedule/now.js';
import { RESOLVED } from '../../core/schedule/time-slice.js';
import { callName, type Resource } from '../../core/wait/resource.js';
import type { WaitLog } from '../../core/wait/wait-log.js';
import type { Waiter } from '../../core/wait/waiter.js';
import type { HeldCall, Tracer } from '../run/scheduler.js';
import type { Step } from '../run/step.js';
import type { VirtualTimer } from '../run/virtual-clock.js';
import { shortSite } from './site.js';
import type { Highlight, Row } from './table.js';
import { type TimelineTask, Tasks } from './tasks.js';

interface PendingRow {
  readonly task: TimelineTask;
  readonly text: string;
  readonly stack: Error | undefined;
  /** Whether this is counted in its task's `waits`. */
  isWait: boolean;
  isUnusual?: boolean;
  /** True for millrace's own housekeeping, which gets a row only if it is unusual. */
  isQuiet?: boolean;
}

/** The operations that hand a message to an actor. The actor does the work, and not the caller. */
const MESSAGES = new Set(['ask', 'tell']);

export class Timeline implements Tracer, Observer {
  readonly tasks: Tasks;
  readonly rows: Row[] = [];
  readonly #log: WaitLog;
  readonly #wantsSite: () => boolean;
  readonly #pending = new WeakMap<Step | Waiter, PendingRow>();
  readonly #callers = new WeakMap<Job, { row: PendingRow; operation: string }>();

  constructor(log: WaitLog, wantsSite: () => boolean, willHang: boolean) {
    this.tasks = new Tasks(willHang);
    this.#log = log;
    this.#wantsSite = wantsSite;
  }

  parked(waiter: Waiter): void {
    const { job, resource, operation } = waiter;
    const text = `${callName(resource, operation)} resumes`;
    const row = {
      task: this.tasks.beginWait(),
      text,
      stack: this.#log.waits.get(waiter)?.stack,
      isWait: true,
    };
    this.#pending.set(waiter, row);
    if (job !== undefined && !resource.isDetached) this.#callers.set(job, { row, operation });
  }

  /**
   * A function that runs for a caller, as under a lock, is part of the caller's task. The work of a named actor, and
   * work that has no single caller, goes in a column with the object's name.
   */
  started(job: Job, invoke: () => unknown): unknown {
    const caller = this.#callers.get(job);
    const { label } = job.resource;
    const isNamed = label.startsWith('"');
    if (isNamed && (caller === undefined || MESSAGES.has(caller.operation)))
      return this.tasks.run(this.tasks.named(label.replaceAll('"', '')), invoke);
    if (caller === undefined) return invoke();
    endWait(caller.row);
    return this.tasks.run(caller.row.task, invoke);
  }

  settled(waiter: Waiter): void {
    this.#complete(this.#pending.get(waiter), false);
  }

  served(resource: Resource, operation: string): void {
    const row = this.#createRow(`${callName(resource, operation)} resumes`, true);
    this.#add(row, false);
    void RESOLVED.then(() => endWait(row));
  }

  held(step: Step, { resource, operation, waiter, isInternal, isFirst }: HeldCall): void {
    const text = isInternal
      ? `${resource.label} ${operation === 'turn' ? 'takes its turn' : 'goes on'}`
      : `${callName(resource, operation)} resumes`;
    const row = (waiter && this.#pending.get(waiter)) ?? this.#createRow(text, !isInternal);
    if (waiter !== undefined) this.#pending.delete(waiter);
    this.#pending.set(step, Object.assign(row, { isUnusual: isFirst, isQuiet: isInternal }));
  }

  made(step: Step, text: string | undefined): void {
    const ownText =
      step.kind === 'timer' ? `a timer of ${(step as VirtualTimer).ms} ms fires` : 'the turn ends';
    const row = this.#createRow(text ?? ownText, text !== undefined && step.kind !== 'abort');
    row.isUnusual = step.kind === 'abort';
    // A crash gets its row from `crashed`.
    row.isQuiet = text === undefined && step.kind !== 'timer';
    this.#pending.set(step, row);
  }

  ran(step: Step, sharesTick: boolean): void {
    const row = this.#pending.get(step) as PendingRow;
    this.tasks.resumed(row.task);
    if (sharesTick) {
      endWait(row);
      this.#add({ ...row, text: `${row.text}, in the same tick` }, true);
    } else {
      this.#complete(row, step.delay !== undefined);
    }
  }

  cancelled(step: Step): void {
    endWait(this.#pending.get(step) as PendingRow);
  }

  note(text: string, isUnusual: boolean, highlight?: Highlight): void {
    this.#add(this.#createRow(text, false), isUnusual, highlight);
  }

  crashed(name: string, isInjected: boolean): void {
    const row = { ...this.#createRow(`${name} crashes`, false), task: this.tasks.named(name) };
    this.#add(row, isInjected, 'crash');
  }

  siteOf(step: Step): string {
    return shortSite(this.#pending.get(step)?.stack);
  }

  #createRow(text: string, isWait: boolean): PendingRow {
    const stack = this.#wantsSite() ? captureStack() : undefined;
    return { task: isWait ? this.tasks.beginWait() : this.tasks.current, text, stack, isWait };
  }

  #complete(row: PendingRow | undefined, wasOvertaken: boolean): void {
    if (row === undefined) return;
    endWait(row);
    const isUnusual = wasOvertaken || row.isUnusual === true;
    if (isUnusual || row.isQuiet !== true) this.#add(row, isUnusual);
  }

  #add({ task, text, stack }: PendingRow, isUnusual: boolean, highlight?: Highlight): void {
    // To the reader, a sleep and its timer are one event, so the sleep's row replaces the timer's.
    const followsTimer = text.startsWith('sleep(') && this.rows.at(-1)?.text.startsWith('a timer');
    const wasTimerUnusual = followsTimer === true && this.rows.pop()?.isUnusual === true;
    this.rows.push({ task, text, stack, isUnusual: isUnusual || wasTimerUnusual, highlight, time: glance() });
  }
}

function endWait(row: PendingRow): void {
  if (row.isWait) row.task.waits--;
  row.isWait = false;
}
