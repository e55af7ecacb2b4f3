import { sleep } from 'millrace';

/** Stands for a database: what outlives the actors. */
export class Storage {
  readonly balances = new Map<string, number>();
  readonly entries: string[] = [];
  writes = 0;
}

export class InsufficientFunds extends Error {}

/** A plain class with no locks. The actor around it is what keeps two calls from interleaving at an `await`. */
export class Account {
  readonly #id: string;
  readonly #storage: Storage;
  #balance: number;

  constructor(id: string, storage: Storage) {
    this.#id = id;
    this.#storage = storage;
    this.#balance = storage.balances.get(id) ?? 0;
  }

  async deposit(amount: number): Promise<void> {
    const balance = this.#balance + amount;
    if (balance < 0) throw new InsufficientFunds(`${this.#id} has only ${this.#balance}`);
    await sleep(0); // stands for a check with the fraud service
    this.#balance = balance;
  }

  withdraw(amount: number): Promise<void> {
    return this.deposit(-amount);
  }

  /** Runs when the account goes idle, and when the map stops. */
  [Symbol.dispose](): void {
    this.#storage.balances.set(this.#id, this.#balance);
  }
}

/** Its connection drops now and then, and stays broken until a new Ledger is made. */
export class Ledger {
  readonly #storage: Storage;
  #connected = true;

  constructor(storage: Storage) {
    this.#storage = storage;
  }

  record(entry: string): void {
    if (++this.#storage.writes % 400 === 0) this.#connected = false;
    if (!this.#connected) throw new Error('the ledger lost its connection');
    this.#storage.entries.push(entry);
  }
}
