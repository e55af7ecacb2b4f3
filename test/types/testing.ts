import {
  type ArbitraryOf,
  checkLinearizable,
  explore,
  exploreAll,
  type Explorer,
  type Faked,
  type ScenarioContext,
} from 'millrace/testing';
import { typeOf } from './equal.js';

// A scenario that asks only for an Explorer can be explored, or run plainly.
const plain = async (t: Explorer): Promise<void> => t.yield();
typeOf(explore(plain)).is<Promise<void>>(true);
typeOf((await exploreAll(plain, { maxRuns: undefined })).schedules).is<number>(true);
await plain({ yield: async () => {} });
await explore(async (t) => typeOf(t).is<ScenarioContext>(true));
// @ts-expect-error exploreAll takes no seed
await exploreAll(plain, { seed: 1 });

declare const t: ScenarioContext;
export const mode: 'read' | 'write' = t.choose('read', 'write');
typeOf(t.choose(1, 2)).is<number>(true);
typeOf(t.choose<string | undefined>(undefined, 'a')).is<string | undefined>(true);
// @ts-expect-error there must be an option
t.choose();
typeOf(t.signal().aborted).is<boolean>(true);
typeOf(t.spawn('a', () => 1)).is<Promise<number>>(true);
typeOf(t.spawn('a', async () => 'text')).is<Promise<string>>(true);
// @ts-expect-error a task needs a name
await t.spawn(() => 1);

interface Store {
  readonly size: number;
  get(key: string, fallback?: number): number | undefined;
  save(): Promise<boolean>;
  close?(): void;
}
declare const store: Store;
const faked = t.fake(store, { failure: new Error('down') });
typeOf(faked).is<Faked<Store>>(true);
typeOf(faked.get('a')).is<Promise<number | undefined>>(true);
typeOf(faked.save()).is<Promise<boolean>>(true);
typeOf(faked.close?.()).is<Promise<void> | undefined>(true);
typeOf(faked.size).is<number>(true);
typeOf(t.fake(['a']).push('b')).is<Promise<number>>(true);
typeOf([...t.fake(new Set<string>())]).is<string[]>(true);
declare const cursor: { scan(): AsyncGenerator<number>; fail(): never };
typeOf(t.fake(cursor).scan()).is<AsyncGenerator<number>>(true);
typeOf(t.fake(cursor).fail()).is<Promise<never>>(true);
// @ts-expect-error the argument has the wrong type
await faked.get(1);
typeOf(t.fake((id: number) => String(id), { name: 'lookup' })(1)).is<Promise<string>>(true);
typeOf(t.process('worker', () => 1, { mayCrash: true }).ended).is<Promise<'returned' | 'crashed'>>(true);
typeOf(t.chance(0.5)).is<boolean>(true);
// @ts-expect-error a condition is a value, and not a function
t.sometimes('label', () => true);
// @ts-expect-error only an object can be faked
t.fake(1);

declare const [texts, numbers]: [ArbitraryOf<string>, ArbitraryOf<number>];
const system = (): Store => store;
await checkLinearizable({ system, operations: { get: [texts], save: [], close: [] } });
await checkLinearizable({ system: async () => store, model: system, operations: { get: [texts, numbers] } });
await checkLinearizable({ system: ({ fake }) => fake(store), operations: { get: [texts] } });
// @ts-expect-error there is no such method
await checkLinearizable({ system, operations: { get: [texts], erase: [] } });
// @ts-expect-error it is no method
await checkLinearizable({ system, operations: { size: [] } });
// @ts-expect-error the arbitrary has the wrong type
await checkLinearizable({ system, operations: { get: [numbers] } });
// @ts-expect-error an argument has no arbitrary
await checkLinearizable({ system, operations: { get: [] } });
// @ts-expect-error there are too many
await checkLinearizable({ system, operations: { save: [texts] } });
// @ts-expect-error a value is no arbitrary
await checkLinearizable({ system, operations: { get: ['a'] } });
