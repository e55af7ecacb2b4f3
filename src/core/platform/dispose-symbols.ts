// Defines `Symbol.dispose` and `Symbol.asyncDispose` where they are missing: in older browsers, and in `vm` realms before
// Node 24. Without them, the code that TypeScript emits for `using` throws.
//
// Other code has to agree on the symbols. On Node we use the registered symbols that Node's own objects have. Elsewhere
// we use those that esbuild and Babel fall back on.
import { events } from '#builtins';

for (const name of ['dispose', 'asyncDispose']) {
  if (name in Symbol) continue;
  const value = Symbol.for(`${events === undefined ? 'Symbol' : 'nodejs'}.${name}`);
  Object.defineProperty(Symbol, name, { value, writable: true, configurable: true });
}
