// Lists the public operations, from the built declarations: only those show the methods of what is no class, such as a
// Scope. tsc prints them so regularly that reading them needs no compiler, which would take seconds.
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { ENTRIES } from '../../scripts/entries.js';
import { root } from '../../scripts/tools.js';

const DECLARATION =
  /^(?:export )?(?:declare )?(?:abstract )?(class|interface|function|const|let) (\w+)(.*(?:\n[ }].*)*)/gm;
const MEMBER = /^ {4}((?:static |readonly |get |set )*)(?:(\w+)|\[Symbol\.(\w+)\])\??([(<:].*)/gm;

const read = (file) => readFileSync(file, 'utf8').replaceAll(/^ *\/\*\*[^]*?\*\/\n/gm, '');

function readDeclarations(folder) {
  return readdirSync(folder, { recursive: true })
    .filter((file) => file.endsWith('.d.ts'))
    .flatMap((file) => [...read(join(folder, file)).matchAll(DECLARATION)])
    .map(([, kind, name, text]) => ({
      kind,
      name,
      text,
      bases: /^.* extends ([\w<>, ]+) \{/.exec(text)?.[1] ?? '',
    }));
}

function exportedNames(index) {
  const lists = [...index.matchAll(/^export (?:type )?\{(.*?)\}/gms)].flatMap(([, list]) => list.split(','));
  const own = [...index.matchAll(DECLARATION)].filter(([text]) => text.startsWith('export'));
  return [...lists.flatMap((item) => item.match(/\w+(?=\s*$)/) ?? []), ...own.map(([, , name]) => name)];
}

/** A plain field, as of options or stats, runs no code. A `readonly` one may be a getter or a function. */
function operationsOf({ kind, name, text, bases }) {
  if (kind !== 'class' && kind !== 'interface') return [{ name, signature: text }];
  const inherited = [...bases.matchAll(/\b(Async)?Disposable\b/g)].map(
    ([, async]) => `\n    [Symbol.${async ? 'asyncDispose' : 'dispose'}](): void;`,
  );
  return [...(text + inherited.join('')).matchAll(MEMBER)]
    .filter(([, modifiers, key, , rest]) => key !== 'constructor' && (modifiers !== '' || rest[0] !== ':'))
    .map(([, modifiers, key, symbol, signature]) => ({
      name: `${name}${symbol ? `[${symbol}]` : `.${key}`}${modifiers === 'set ' ? '=' : ''}`,
      signature,
    }));
}

/** The names of the exports, and their operations as `{ name, waits }`. One that `waits` takes `{ signal, timeout }`. */
export function readSurface(folder = join(root, 'dist/types')) {
  const declarations = readDeclarations(folder);
  const exports = ENTRIES.flatMap(({ file }) => exportedNames(read(join(folder, `${file}.d.ts`))));
  const mentions = (text, names) => text.match(/\w+/g)?.some((word) => names.has(word)) ?? false;

  const waitOptions = new Set(['WaitOptions']);
  for (const known of waitOptions) {
    for (const { name, bases } of declarations) if (mentions(bases, new Set([known]))) waitOptions.add(name);
  }
  const operations = declarations
    .filter(({ name }) => exports.includes(name))
    .flatMap(operationsOf)
    .map(({ name, signature }) => ({ name, waits: mentions(signature, waitOptions) }));
  return { exports, operations };
}
