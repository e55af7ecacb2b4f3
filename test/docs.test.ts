// Every `ts` block of the manual and of the TSDoc is a whole program. It is compiled against the built package and
// run, and it must print exactly its `// →` comments. To check one file, pass its path to vitest's `-t`.
import { spawnSync } from 'node:child_process';
import { existsSync, mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { join, posix } from 'node:path';
import { afterAll, beforeAll, describe, expect, it } from 'vitest';
import { anchorsOf, examples, linksOf, pages, read } from './support/manual.js';
import { root, startNode } from './support/process.js';

describe('the example at', () => {
  const nameOf = (place: string) => place.replace(/\W/g, '-');
  const compilerErrors = new Map<string, string>();
  let folder: string;

  // The compiler stops at syntax errors before it checks any types, so one broken example would hide the faults of
  // the others. So it is run again without the examples that it has refused, until it accepts all that are left.
  function compile(names: string[]) {
    const compilerOptions = { rootDir: '.', outDir: 'out', declaration: false, noUnusedLocals: false };
    const files = names.map((name) => `${name}.ts`);
    const config = { extends: '../../tsconfig.json', compilerOptions, include: [], files };
    writeFileSync(join(folder, 'tsconfig.json'), JSON.stringify(config));
    const tsc = join(root, 'node_modules/typescript/bin/tsc');
    const { stdout, status } = spawnSync(process.execPath, [tsc, '-p', folder], { encoding: 'utf8' });
    if (status === 0) return;

    const messages = stdout.split(/\n(?=\S)/);
    const errorsOf = (name: string) => messages.filter((message) => message.includes(`${name}.ts(`));
    const refused = names.filter((name) => errorsOf(name).length > 0);
    if (refused.length === 0) throw new Error(`The compiler failed:\n${stdout}`);
    for (const name of refused) compilerErrors.set(name, errorsOf(name).join('\n'));
    compile(names.filter((name) => !refused.includes(name)));
  }

  beforeAll(() => {
    // The folder is inside the package, so that `millrace` resolves to the package itself.
    mkdirSync(join(root, 'reports'), { recursive: true });
    folder = mkdtempSync(join(root, 'reports/docs-'));
    for (const { place, code } of examples) writeFileSync(join(folder, `${nameOf(place)}.ts`), code);
    compile(examples.map(({ place }) => nameOf(place)));
  }, 120_000);

  afterAll(() => rmSync(folder, { recursive: true, force: true }));

  for (const { place, code } of examples) {
    it(`${place} compiles, and prints what it says`, async () => {
      expect(compilerErrors.get(nameOf(place))).toBeUndefined();
      const stdout = [...code.matchAll(/\/\/ → (.*)/g)].map(([, line]) => `${line}\n`).join('');
      const { exited } = startNode([join(folder, 'out', `${nameOf(place)}.js`)]);
      expect(await exited).toEqual({ code: 0, stdout, stderr: '' });
    });
  }
});

it('finds examples both in the pages and in the source', () => {
  const extensions = examples.map(({ place }) => /\.(\w+):/.exec(place)![1]);
  expect(new Set(extensions)).toEqual(new Set(['md', 'ts']));
});

describe('the links of', () => {
  const packed = ['README.md', 'LICENSE', ...JSON.parse(read('package.json')).files];

  function isGood(page: string, link: string) {
    const [path, anchor] = link.split('#');
    const target = path ? posix.join(posix.dirname(page), path) : page;
    const isPacked = packed.includes(target.split('/')[0]) && existsSync(join(root, target));
    return isPacked && (anchor === undefined || anchorsOf(target).includes(anchor));
  }

  it.each(pages)('%s lead to files and headings inside the package', (page) => {
    expect(linksOf(page).filter((link) => !isGood(page, link))).toEqual([]);
  });
});
