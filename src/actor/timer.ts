import { startTimer, type StopTimer } from '../core/schedule/timers.js';
import { type Context, userContextOf, type Task } from '../core/run/context.js';
import { Job } from '../core/run/job.js';
import { now } from '../core/schedule/now.js';
import { tag } from '../core/tag.js';
import { adopt } from '../core/thenable.js';
import type { Life } from './life.js';
import type { ObjectActor } from './object-actor.js';

/** A timer of `after` or `every`. It is set again only once its task has ended, so it has at most one tick anywhere. */
export class Timer implements Disposable {
  previous: Timer | undefined;
  next: Timer | undefined;
  /** Unset once it has ended. */
  #life: Life | undefined;
  readonly #task: Task<unknown>;
  readonly #period: number | undefined;
  #due: number;
  /** Takes back the timer that is set, or the tick that is queued. */
  #stop: StopTimer | undefined;

  constructor(life: Life, ms: number, task: Task<unknown>, repeats: boolean) {
    this.#life = life;
    this.#task = task;
    this.#period = repeats ? ms : undefined;
    this.#due = now() + ms;
    life.push(this);
    this.#set(life, ms);
  }

  static {
    tag(this, 'ActorTimer');
  }

  [Symbol.dispose](): void {
    const life = this.#life;
    if (life === undefined) return;
    this.#life = undefined;
    life.remove(this);
    this.#stop?.();
    this.#stop = undefined;
  }

  #set(life: Life, ms: number): void {
    this.#stop = life.creator.runInAsyncScope(startTimer, undefined, ms, this.#fire.bind(this));
  }

  #fire(): void {
    const life = this.#life as Life;
    const { actor, creator } = life;
    const tick = actor.sendErrand(
      (given) => this.#run(given, actor),
      new Job(actor, () => life.context.signal, 1, creator),
    );
    this.#stop = () => actor.recallErrand(tick);
  }

  #run(context: Context, actor: ObjectActor): unknown {
    const task = this.#task;
    this.#stop = undefined;
    if (this.#period === undefined) this[Symbol.dispose]();
    let result: unknown;
    try {
      result = adopt(task(userContextOf(context)));
    } finally {
      if (!(result instanceof Promise)) this.#ended(actor);
    }
    return result instanceof Promise ? result.finally(() => this.#ended(actor)) : undefined;
  }

  #ended(actor: ObjectActor): void {
    actor.outer?.countHandled();
    this.#repeat();
  }

  /** With no drift. The ticks that fell due meanwhile are skipped. */
  #repeat(): void {
    if (this.#life === undefined) return;
    const period = this.#period as number;
    const time = now();
    this.#due += period * Math.max(1, Math.ceil((time - this.#due) / period));
    this.#set(this.#life, Math.max(0, this.#due - time));
  }
}
