// Every `ts` block of the manual is a whole program. It is compiled against the built package and run, and what it
// prints must be its `// →` comments.
import { existsSync, mkdirSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { beforeAll, expect, it } from 'vitest';
import { spawnSync } from 'node:child_process';
import { root, startNode } from './support/process.js';

const pages = [
  'README.md',
  'CHANGELOG.md',
  ...readdirSync(join(root, 'docs'))
    .filter((file) => file.endsWith('.md'))
    .map((file) => `docs/${file}`),
];
const read = (page: string) => readFileSync(join(root, page), 'utf8');
const blocks = pages.flatMap((page) =>
  [...read(page).matchAll(/^```ts\n([^]*?)^```$/gm)].map(([, code], index) => ({
    name: `${page.replace(/\W/g, '-')}-${index + 1}`,
    code: code!,
  })),
);
// Inside the package, so that `millrace` resolves to it.
const folder = join(root, 'reports/docs');

let compilation;
beforeAll(() => {
  rmSync(folder, { recursive: true, force: true });
  mkdirSync(folder, { recursive: true });
  for (const { name, code } of blocks) writeFileSync(join(folder, `${name}.ts`), code);
  const compilerOptions = { rootDir: '.', outDir: 'out', declaration: false, noUnusedLocals: false };
  writeFileSync(
    join(folder, 'tsconfig.json'),
    JSON.stringify({ extends: '../../tsconfig.json', compilerOptions, include: ['*.ts'] }),
  );
  compilation = spawnSync(process.execPath, [join(root, 'node_modules/typescript/bin/tsc'), '-p', folder], {
    encoding: 'utf8',
  });
}, 60_000);

it('the code blocks compile', () => {
  expect(blocks.length).toBeGreaterThan(0);
  expect([compilation.stdout, compilation.status]).toEqual(['', 0]);
});

it.each(blocks)('$name prints what it says', async ({ name, code }) => {
  const stdout = [...code.matchAll(/\/\/ → (.*)/g)].map(([, line]) => `${line}\n`).join('');
  expect(await startNode([join(folder, 'out', `${name}.js`)]).exited).toEqual({
    code: 0,
    stdout,
    stderr: '',
  });
});

it.each(pages)('the links of %s lead somewhere', (page) => {
  const targets = [...read(page).matchAll(/\]\((?!https?:)([^)#]+)[^)]*\)/g)].map(([, target]) => target!);
  expect(targets.filter((target) => !existsSync(join(root, dirname(page), target)))).toEqual([]);
});
