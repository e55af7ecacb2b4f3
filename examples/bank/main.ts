// Thousands of concurrent transfers between accounts that are actors. With --naive, a design that deadlocks.
import { ActorMap, pipeline, retry, supervise } from 'millrace';
import { Account, InsufficientFunds, Ledger, Storage } from './bank.js';
import { runNaive } from './naive.js';

const ACCOUNTS = 100;
const TRANSFERS = 5000;

const storage = new Storage();
for (let n = 0; n < ACCOUNTS; n++) storage.balances.set(`a${n}`, 200);
const total = (): number => [...storage.balances.values()].reduce((sum, balance) => sum + balance);

async function runTransfers(): Promise<{ refused: number; restarts: number }> {
  const counts = { refused: 0, restarts: 0 };
  await using accounts = new ActorMap((id: string) => new Account(id, storage), {
    name: 'accounts',
    idleTimeout: 5,
  });
  await using ledger = supervise(() => new Ledger(storage), {
    name: 'ledger',
    maxRestarts: 100,
    onRestart: () => counts.restarts++,
  });

  // A transfer is a plain function, outside any account's turn, so no account ever waits for another.
  async function transfer(): Promise<void> {
    const [from, to] = [`a${below(ACCOUNTS)}`, `a${below(ACCOUNTS)}`];
    const amount = 1 + below(100);
    try {
      await accounts.get(from).withdraw(amount);
    } catch (error) {
      if (!(error instanceof InsufficientFunds)) throw error;
      counts.refused++;
      return;
    }
    await accounts.get(to).deposit(amount);
    await retry(() => ledger.record(`${from} → ${to}: ${amount}`), { attempts: 10, backoff: 0 });
  }

  await pipeline(Array.from({ length: TRANSFERS })).forEach(transfer, { concurrency: 2000 });
  return counts;
}

function below(limit: number): number {
  return Math.floor(Math.random() * limit);
}

if (process.argv.includes('--naive')) {
  await runNaive(storage);
} else {
  const before = total();
  const { refused, restarts } = await runTransfers();
  console.log(
    `${storage.entries.length} transfers recorded, ${refused} refused, ${restarts} ledger restarts`,
  );
  console.log(`Total before: ${before}. Total after: ${total()}.`);
}
