import { actor, type ActorContext, ActorMap, type ActorRef, controlOf, supervise } from 'millrace';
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

declare class Room {
  constructor(context: ActorContext<Room>);
  count(): number;
  history(): AsyncGenerator<string>;
}
declare const context: ActorContext<Room>;
typeOf(context.self.count()).is<Promise<number>>(true);
typeOf(context.spawn(async () => 1)).is<Promise<number>>(true);
typeOf(context.own(account)).is<ActorRef<Account>>(true);

const modes = { concurrent: ['count'], stepwise: ['history'] } as const;
typeOf(actor((given) => new Room(given), modes)).is<ActorRef<Room>>(true);
typeOf(supervise(async (given) => new Room(given), { concurrent: ['count'] })).is<ActorRef<Room>>(true);
const rooms = new ActorMap((_id: string, given) => new Room(given), { concurrent: ['count'] });
typeOf(rooms.get('a')).is<ActorRef<Room>>(true);
typeOf(rooms).is<ActorMap<string, Room>>(true);
typeOf(rooms.keys()).is<string[]>(true);
// @ts-expect-error there is no such method
actor((given) => new Room(given), { concurrent: ['missing'] });
// @ts-expect-error nor is a field one
actor(new Account(), { stepwise: ['balance'] });
// @ts-expect-error the same holds for a map
typeOf(new ActorMap((_id: string, given) => new Room(given), { stepwise: ['missing'] }));

// Using the context does not keep the object's type from being inferred.
typeOf(supervise(({ signal }) => ({ aborted: () => signal.aborted })).aborted()).is<Promise<boolean>>(true);
typeOf(new ActorMap((id: string, { signal }) => ({ id: () => signal.aborted && id })).get('a').id()).is<
  Promise<string | false>
>(true);
// An object literal gets a typed `self` from an annotation.
actor((given: ActorContext<{ one(): number }>) => ({ one: () => 1, later: () => void given.self.one() }));
actor<{ one(): number }>(({ self, spawn }) => (void spawn(() => self.one()), { one: () => 1 }));

// A map's type arguments type `self`, and have the annotation of a class checked.
const typed = new ActorMap<string, Room>((_id, given) => {
  typeOf(given.self.count()).is<Promise<number>>(true);
  return new Room(given);
});
const inferred: (typeof typed)[] = [rooms];
typeOf(inferred);
declare class Hall {
  constructor(context: ActorContext<Room>);
  open(): void;
}
// @ts-expect-error a hall's `self` is no ref to a room
typeOf(new ActorMap<string, Hall>((_id, given) => new Hall(given)));
type Parts<M> = M extends ActorMap<infer K, infer T> ? [K, T] : never;
declare const parts: Parts<typeof rooms>;
typeOf(parts).is<[string, Room]>(true);
