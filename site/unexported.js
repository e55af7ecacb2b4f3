// Some public signatures mention a type that no entry point exports, such as the `Subscribe` that
// `fromCallback` takes. TypeDoc would show only the type's name, so this file gives each such type a page.
import { join } from 'node:path';
import { Converter, makeRecursiveVisitor, TypeScript as ts } from 'typedoc';
import { root } from '../scripts/tools.js';

const added = new WeakSet();

/** Whether users can import this child of an entry point. */
export const isExported = (reflection) => !added.has(reflection);

/** The references to the project's own types, from anywhere in `reflection`, that lead to no page. */
function missingTypesIn(reflection, found = []) {
  const visitor = makeRecursiveVisitor({
    reference(type) {
      const isOurs = type.symbolId?.packagePath.startsWith('src/') && type.package === 'millrace';
      if (isOurs && !type.refersToTypeParameter && !type.reflection) found.push(type);
    },
    reflection: ({ declaration }) => void missingTypesIn(declaration, found),
  });
  const { type, default: fallback, extendedTypes = [], implementedTypes = [] } = reflection;
  for (const one of [type, fallback, ...extendedTypes, ...implementedTypes]) one?.visit(visitor);
  reflection.traverse((child) => void missingTypesIn(child, found));
  return found;
}

function addMissingTypes(context, module) {
  function symbolOf({ name, symbolId }) {
    const file = context.program.getSourceFile(join(root, symbolId.packagePath));
    return context.checker.resolveName(name, file, ts.SymbolFlags.Type, true);
  }

  // An added type may mention further types. A loop over an array also visits the items pushed during the
  // loop.
  const pending = [...(module.children ?? [])];
  for (const child of pending) {
    for (const type of missingTypesIn(child)) {
      if (type.reflection) continue;
      // There is no symbol for a global type that the project only adds to, such as AbortSignal.
      const symbol = symbolOf(type);
      if (symbol) context.converter.convertSymbol(context.withScope(module), symbol);
      if (!type.reflection) continue;
      added.add(type.reflection);
      pending.push(type.reflection);
    }
  }
}

export function includeUnexportedTypes(app) {
  // The priority puts this after TypeDoc has removed the private members, whose types need no page.
  app.converter.on(
    Converter.EVENT_RESOLVE_BEGIN,
    (context) => {
      context.setActiveProgram(context.programs[0]);
      for (const module of context.project.children) addMissingTypes(context, module);
      context.setActiveProgram(undefined);
    },
    -1000,
  );
}
