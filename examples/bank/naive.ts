import { ActorMap } from 'millrace';
import { enableDiagnostics } from 'millrace/debug';
import { Account, type Storage } from './bank.js';

/** An account that pays another keeps its own turn while it waits, so two that pay each other wait for ever. */
export async function runNaive(storage: Storage): Promise<void> {
  using _diagnostics = enableDiagnostics();

  class PayingAccount extends Account {
    async pay(to: string, amount: number): Promise<void> {
      await this.withdraw(amount);
      await accounts.get(to).deposit(amount);
    }
  }
  await using accounts: ActorMap<string, PayingAccount> = new ActorMap(
    (id) => new PayingAccount(id, storage),
    { name: 'accounts' },
  );

  const payments = [accounts.get('a0').pay('a1', 10), accounts.get('a1').pay('a0', 10)];
  for (const result of await Promise.allSettled(payments)) {
    if (result.status === 'rejected') console.log(String(result.reason));
  }
}
