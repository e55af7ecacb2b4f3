import { Debouncer, firstSuccess, Watch, type Watchable } from 'millrace';
import { typeOf } from './equal.js';

const count = new Watch(0);
typeOf(count.get()).is<number>(true);
for await (const value of count) typeOf(value).is<number>(true);

const user = new Watch<string | undefined>(undefined);
typeOf(await user.until((name) => name !== undefined)).is<string>(true);
typeOf(await user.until((name) => name?.length)).is<string | undefined>(true);

const wider: Watchable<number | string> = count;
// @ts-expect-error: the reading side cannot set the value.
wider.set(1);

typeOf(await new Debouncer<string, number>().run('key', async () => 1)).is<number>(true);
typeOf(await firstSuccess([() => 1, async () => 2], { onDrop: (late) => late.toFixed() })).is<number>(true);
