// Older browsers, and vm realms before Node 24, have no symbols of disposal. TypeScript's lowered `using` throws without
// them, so they are defined here: as Node's own objects spell them, or else as esbuild and Babel do.
import { events } from '#builtins';

for (const name of ['dispose', 'asyncDispose']) {
  if (name in Symbol) continue;
  const value = Symbol.for(`${events === undefined ? 'Symbol' : 'nodejs'}.${name}`);
  Object.defineProperty(Symbol, name, { value, writable: true, configurable: true });
}
