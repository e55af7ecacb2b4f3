// One object with its waiters, keys, subscribers or sources, built from an entry of a file in crowds/.
import { dropTimers } from './clock.js';
import { dropTasks } from './tasks.js';

const MICROTASKS = 30;
const TURNS = 1000;

export const turn = () => new Promise(setImmediate);

export class Crowd {
  members = [];
  #pending = 0;
  #spec;
  #join;

  constructor(spec, join) {
    this.#spec = spec;
    this.#join = join;
  }

  /** `optionsOf(index)` gives a member's `{ signal, timeout }`. */
  async gather(count, optionsOf) {
    this.subject = await this.#spec.make?.(count);
    if (this.#join !== undefined) for (let i = 0; i < count; i++) this.add(optionsOf?.(i));
    await turn();
    await this.reach(count);
  }

  add(options) {
    const member = this.#join(this.subject, options, this.members.length);
    this.members.push(member);
    if (!(member instanceof Promise)) return;
    this.#pending++;
    member.then(this.#settled, this.#settled);
  }

  get size() {
    return this.#spec.size?.(this.subject) ?? this.#pending;
  }

  /** Waits until it has `size` members, so that a case which does not do what it says fails. */
  async reach(size) {
    for (let tries = 0; this.size !== size; tries++) {
      if (tries > MICROTASKS + TURNS)
        throw new Error(`Wrong result: a crowd of ${this.size}, expected ${size}`);
      await (tries < MICROTASKS ? undefined : turn());
    }
  }

  drop() {
    this.#spec.drop?.(this.subject);
    dropTimers();
    dropTasks();
  }

  #settled = () => this.#pending--;
}
