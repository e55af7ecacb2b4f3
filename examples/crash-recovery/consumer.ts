// A consumer of payments from an at-least-once queue, with in-memory stand-ins for the queue and the database.
import type { Faked } from 'millrace/testing';

export interface Payment {
  readonly id: string;
  readonly amount: number;
}

/** Delivers a payment again and again, until the payment is acknowledged. */
export class Broker {
  readonly unacknowledged: Map<string, Payment>;

  constructor(payments: readonly Payment[]) {
    this.unacknowledged = new Map(payments.map((payment) => [payment.id, payment]));
  }

  receive(): Payment | undefined {
    return this.unacknowledged.values().next().value;
  }

  acknowledge(id: string): void {
    this.unacknowledged.delete(id);
  }
}

/** Each method stands for one transaction. */
export class Ledger {
  balance = 0;
  readonly applied = new Set<string>();

  isApplied(id: string): boolean {
    return this.applied.has(id);
  }

  credit(amount: number): void {
    this.balance += amount;
  }

  markApplied(id: string): void {
    this.applied.add(id);
  }

  creditOnce({ id, amount }: Payment): void {
    if (this.isApplied(id)) return;
    this.credit(amount);
    this.markApplied(id);
  }
}

export type Handler = (db: Faked<Ledger>, payment: Payment) => Promise<void>;

/** Broken. After a crash between the two writes, the payment is delivered again and looks new. */
export const inTwoWrites: Handler = async (db, { id, amount }) => {
  if (await db.isApplied(id)) return;
  await db.credit(amount);
  await db.markApplied(id);
};

/** Correct. The check and both writes are one transaction, so a crash leaves all of them or none. */
export const inOneTransaction: Handler = (db, payment) => db.creditOnce(payment);

export async function consume(queue: Faked<Broker>, db: Faked<Ledger>, handle: Handler): Promise<void> {
  for (;;) {
    const payment = await queue.receive();
    if (payment === undefined) return;
    await handle(db, payment);
    await queue.acknowledge(payment.id);
  }
}
