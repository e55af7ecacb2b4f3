// Each function that takes options gives a list of their names to src/core/mistakes.ts. An option that is missing from
// its list would be reported as a mistake, so these tests compare every list with the declared type.
import assert from 'node:assert/strict';
import { join } from 'node:path';
import { it } from 'node:test';
import ts from 'typescript';
import { ENTRIES } from '../scripts/entries.js';
import { root } from '../scripts/tools.js';

const files = ENTRIES.map(({ file }) => join(root, `src/${file}.ts`));
const program = ts.createProgram(files, {
  module: ts.ModuleKind.NodeNext,
  target: ts.ScriptTarget.ES2022,
  strict: true,
  types: [],
});
const checker = program.getTypeChecker();

/** The interfaces whose methods have their lists under the name of the class that implements them. */
const IMPLEMENTED_BY = { Sender: 'Channel', Receiver: 'Channel', Watchable: 'Watch' };

/** Objects of options that are nested in another option, or whose parameter is not called `options`. */
const NESTED = ["a stage's retry", 'backoff', 'rate', 'threshold', 'RateLimiter.update'];

/**
 * The options of an error are those of JavaScript's own `Error`, and the JetStream interfaces describe another package.
 */
const UNCHECKED = /Error$|^JetStream/;

const keysOf = (node) =>
  checker
    .getPropertiesOfType(checker.getNonNullableType(checker.getTypeAtLocation(node)))
    .map(({ name }) => name)
    .sort();

/** For each name that is passed as `where`, the listed options and the options of the argument's type. */
function findLists() {
  const lists = new Map();
  const visit = (node) => {
    const isCheck =
      ts.isCallExpression(node) && /^warn(OfMistakes|IfDiagnosing)$/.test(node.expression.getText());
    if (isCheck && ts.isStringLiteral(node.arguments[0])) {
      const [where, options, known] = node.arguments;
      assert.ok(!lists.has(where.text), `${where.text} is checked twice`);
      const listed = checker.getTypeAtLocation(known).value.split(' ').sort();
      lists.set(where.text, { listed, ofArgument: keysOf(options) });
    }
    ts.forEachChild(node, visit);
  };
  for (const file of program.getSourceFiles()) if (!file.isDeclarationFile) visit(file);
  return lists;
}

/** For each exported function, constructor and method that has a parameter called `options`, the declared options. */
function findDeclared() {
  const declared = new Map();
  const add = (where, { parameters }) => {
    const options = parameters?.find((parameter) => parameter.name.getText() === 'options');
    // Of several overloads, the first is a public one. The last is the implementation.
    if (options !== undefined && !options.dotDotDotToken && !declared.has(where))
      declared.set(where, keysOf(options));
  };
  const exports = files.flatMap((file) =>
    checker.getExportsOfModule(checker.getSymbolAtLocation(program.getSourceFile(file))),
  );
  for (const symbol of exports.filter(({ name }) => !UNCHECKED.test(name))) {
    const { declarations } = symbol.flags & ts.SymbolFlags.Alias ? checker.getAliasedSymbol(symbol) : symbol;
    for (const declaration of declarations) {
      add(symbol.name, declaration);
      for (const member of declaration.members ?? []) {
        if (ts.isConstructorDeclaration(member)) add(`new ${symbol.name}`, member);
        else if (member.name !== undefined && !ts.isPrivateIdentifier(member.name)) {
          const signature = member.type !== undefined && !member.parameters ? member.type : member;
          add(`${IMPLEMENTED_BY[symbol.name] ?? symbol.name}.${member.name.getText()}`, signature);
        }
      }
    }
  }
  return declared;
}

const lists = findLists();
const declared = findDeclared();
for (const where of NESTED) declared.set(where, lists.get(where)?.ofArgument);

await it('checks for mistaken options in every exported function and class', () => {
  assert.deepEqual(
    [...declared.keys()].filter((where) => !lists.has(where)),
    [],
  );
  assert.deepEqual(
    [...lists.keys()].filter((where) => !declared.has(where)),
    [],
  );
});

const differences = (find) =>
  [...lists].flatMap(([where, { listed }]) =>
    find(listed, declared.get(where) ?? []).map((name) => `${where}: ${name}`),
  );

await it('knows every option that the types declare', () => {
  assert.deepEqual(
    differences((listed, names) => names.filter((name) => !listed.includes(name))),
    [],
  );
});

await it('knows no option that the types do not declare', () => {
  const extras = differences((listed, names) => listed.filter((name) => !names.includes(name)));
  assert.deepEqual(extras, []);
});
