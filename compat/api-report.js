// Describes the public API from the built declarations: every export, and every type of ours that one mentions.
import { join } from 'node:path';
import ts from 'typescript';
import { ENTRIES } from '../scripts/entries.js';
import { root } from '../scripts/tools.js';

export const REPORT = join(root, 'compat/api-report.txt');

const typesOf = ({ file }) => join(root, `dist/${file}.d.ts`);
const isOurs = (node) => node.getSourceFile().fileName.startsWith(join(root, 'dist'));
const isTopLevel = (node) => ts.isSourceFile(node.parent) || ts.isVariableDeclaration(node);

/** Gives the report's text, and the exports and members whose TSDoc falls short or has no example. */
export function describeApi() {
  const options = { module: ts.ModuleKind.NodeNext, target: ts.ScriptTarget.ES2022, types: [] };
  const program = ts.createProgram(ENTRIES.map(typesOf), options);
  const checker = program.getTypeChecker();
  const printer = ts.createPrinter({ removeComments: true });
  const resolve = (symbol) =>
    symbol.flags & ts.SymbolFlags.Alias ? checker.getAliasedSymbol(symbol) : symbol;
  const print = (node) =>
    printer
      .printNode(ts.EmitHint.Unspecified, node, node.getSourceFile())
      .replace(/^(export )?(declare )?/, '');

  const lines = ['The public API. `npm run api` writes this file, and CI fails if it is out of date.'];
  const reachable = new Set();
  const undocumented = [];
  const withoutExample = [];
  for (const entry of ENTRIES) {
    lines.push('', `=== ${join('millrace', entry.subpath)}`);
    const module = checker.getSymbolAtLocation(program.getSourceFile(typesOf(entry)));
    for (const symbol of checker
      .getExportsOfModule(module)
      .sort((a, b) => a.name.localeCompare(b.name, 'en'))) {
      const typeOnly = symbol.declarations.some(ts.isTypeOnlyImportOrExportDeclaration);
      reachable.add(resolve(symbol));
      undocumented.push(...gapsIn(resolve(symbol), checker));
      if (lacksExample(resolve(symbol), checker)) withoutExample.push(symbol.name);
      lines.push(
        '',
        ...resolve(symbol).declarations.map(
          (node) => `export ${typeOnly && ts.isClassDeclaration(node) ? 'type-only ' : ''}${print(node)}`,
        ),
      );
    }
  }

  const exported = new Set(reachable);
  const visit = (node) => {
    const found = ts.isIdentifier(node) && checker.getSymbolAtLocation(node);
    if (found && resolve(found).declarations?.every((one) => isOurs(one) && isTopLevel(one)))
      reachable.add(resolve(found));
    ts.forEachChild(node, visit);
  };
  for (const symbol of reachable) symbol.declarations.forEach(visit);
  const others = [...reachable]
    .filter((symbol) => !exported.has(symbol))
    .flatMap((symbol) => symbol.declarations.map(print));
  lines.push(
    '',
    '=== Mentioned above, and not exported',
    ...others.sort((a, b) => a.localeCompare(b, 'en')).flatMap((text) => ['', text]),
  );
  return { report: `${lines.join('\n')}\n`, undocumented, withoutExample };
}

/** Only a class or a function needs an example. One on any overload counts, but one on a method does not. */
function lacksExample(symbol, checker) {
  const needsOne = symbol.flags & (ts.SymbolFlags.Class | ts.SymbolFlags.Function);
  return Boolean(needsOne) && !symbol.getJsDocTags(checker).some(({ name }) => name === 'example');
}

function gapsIn(symbol, checker) {
  const hasMembers = symbol.flags & (ts.SymbolFlags.Class | ts.SymbolFlags.Interface);
  const members = hasMembers ? checker.getPropertiesOfType(checker.getDeclaredTypeOfSymbol(symbol)) : [];
  const ours = members.filter(
    ({ name, declarations }) => !name.startsWith('#') && declarations.every(isOurs),
  );
  return [symbol, ...ours].flatMap((one) => {
    const name = one === symbol ? symbol.name : `${symbol.name}.${one.name}`;
    const doc = ts.displayPartsToString(one.getDocumentationComment(checker));
    if (doc === '') return [`${name} has no TSDoc`];
    const callable = checker.getTypeOfSymbol(one).getCallSignatures().length > 0;
    const waits =
      callable &&
      /\b(Wait|Signal|Weight|Submit|Retry|Scope|WaitUntil|Push)Options\b/.test(one.declarations[0].getText());
    return waits && !doc.includes('Cancel safety')
      ? [`${name} waits, and its TSDoc gives no cancel safety`]
      : [];
  });
}
