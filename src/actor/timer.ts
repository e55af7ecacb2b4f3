// The timers of `context.after` and `context.every`. When a timer fires, it queues a *tick* in the mailbox, as a system
// message. The timer is set again only once that tick has run, so ticks never pile up.
import type { List } from '../core/collections/list.js';
import type { CallerContext } from '../core/platform/async-context.js';
import { type Context, type Task, userContextOf } from '../core/run/context.js';
import { Job } from '../core/run/job.js';
import { now } from '../core/schedule/now.js';
import { startTimer, type StopTimer } from '../core/schedule/timers.js';
import { tag } from '../core/tag.js';
import { adopt } from '../core/thenable.js';
import type { Message } from './target.js';
import type { WorkerLoop } from './worker-loop.js';

/** What a timer needs from the incarnation that started it. */
export interface TimerOwner {
  readonly timers: List<ActorTimer>;
  readonly loop: WorkerLoop<Message>;
  readonly creator: CallerContext;
  readonly context: Context;
  tickEnded(): void;
}

export class ActorTimer implements Disposable {
  previous: ActorTimer | undefined;
  next: ActorTimer | undefined;
  /** Cleared when the timer ends, so that a user who keeps the timer does not keep the actor. */
  #owner: TimerOwner | undefined;
  readonly #task: Task<unknown>;
  readonly #period: number | undefined;
  #dueAt: number;
  /** Stops the platform's timer if that is set, or takes the tick out of the mailbox if that is queued. */
  #cancel: StopTimer | undefined;

  constructor(owner: TimerOwner, ms: number, task: Task<unknown>, repeats: boolean) {
    this.#owner = owner;
    this.#task = task;
    this.#period = repeats ? ms : undefined;
    this.#dueAt = now() + ms;
    owner.timers.push(this);
    this.#set(owner, ms);
  }

  static {
    tag(this, 'ActorTimer');
  }

  [Symbol.dispose](): void {
    const owner = this.#owner;
    if (owner === undefined) return;
    this.#owner = undefined;
    owner.timers.remove(this);
    this.#cancel?.();
    this.#cancel = undefined;
  }

  #set(owner: TimerOwner, ms: number): void {
    this.#cancel = owner.creator.runInAsyncScope(startTimer, undefined, ms, this.#queueTick.bind(this));
  }

  #queueTick(): void {
    const owner = this.#owner as TimerOwner;
    const { loop } = owner;
    const job = new Job(loop, () => owner.context.signal, 1, owner.creator);
    const tick = loop.mailbox.sendSystem((context) => this.#runTick(context, owner), job);
    this.#cancel = () => loop.mailbox.remove(tick);
  }

  #runTick(context: Context, owner: TimerOwner): unknown {
    const task = this.#task;
    this.#cancel = undefined;
    if (this.#period === undefined) this[Symbol.dispose]();
    let result: unknown;
    try {
      result = adopt(task(userContextOf(context)));
    } finally {
      if (!(result instanceof Promise)) this.#tickEnded(owner);
    }
    return result instanceof Promise ? result.finally(() => this.#tickEnded(owner)) : undefined;
  }

  /** The next tick is due a whole number of periods after the last, so the timer does not drift. Missed ticks are skipped. */
  #tickEnded(owner: TimerOwner): void {
    owner.tickEnded();
    if (this.#owner === undefined) return;
    const period = this.#period as number;
    const time = now();
    this.#dueAt += period * Math.max(1, Math.ceil((time - this.#dueAt) / period));
    this.#set(owner, Math.max(0, this.#dueAt - time));
  }
}
