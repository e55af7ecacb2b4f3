import { actor, ActorMap, type ActorRef, controlOf, supervise } from 'millrace';
import { dump, enableDiagnostics } from 'millrace/debug';
import { typeOf } from './equal.js';

declare class Account {
  balance: number;
  private secret(): void;
  deposit(amount: number, note?: string): number;
  load(...ids: string[]): Promise<string[]>;
  echo<T extends string>(value: T): T;
  find(id: number): number;
  find(name: string): string;
  toJSON(): object;
}

await using account = actor(new Account());
typeOf(account).is<ActorRef<Account>>(true);
typeOf(account.deposit).is<(amount: number, note?: string) => Promise<number>>(true);
typeOf(account.load('a', 'b')).is<Promise<string[]>>(true);
// A generic method gets its constraint, and an overloaded one its last signature.
typeOf(account.echo('a')).is<Promise<string>>(true);
typeOf(account.find).is<(name: string) => Promise<string>>(true);
// @ts-expect-error a field is not exposed
typeOf(account.balance);
// @ts-expect-error nor is a private method
await account.secret();
// @ts-expect-error nor one that is missing
await account.missing();
// @ts-expect-error nor one that the language calls by itself
await account.toJSON();
// @ts-expect-error arguments are checked
await account.deposit('5');

const control = controlOf(account);
typeOf(control.with({ timeout: 50 }).deposit(5)).is<Promise<number>>(true);
typeOf(control.tell.deposit).is<(amount: number, note?: string) => Promise<void>>(true);
// @ts-expect-error the target itself is no ref
controlOf(new Account());

typeOf(supervise(async () => new Account())).is<ActorRef<Account>>(true);
const accounts = new ActorMap(async (_id: string) => new Account());
typeOf(accounts.get('a')).is<ActorRef<Account>>(true);
// @ts-expect-error the key is a string
accounts.get(1);

using _diagnostics = enableDiagnostics();
typeOf(dump()).is<string>(true);
