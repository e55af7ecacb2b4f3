// Compiles the recipes of docs/brokers.md, exactly as the page prints them, against the clients' real types.
// test/docs.test.ts leaves out the page's blocks that import one of this folder's dependencies.
import assert from 'node:assert/strict';
import { spawnSync } from 'node:child_process';
import { mkdirSync, mkdtempSync, readFileSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { readManifest, root } from '../../scripts/tools.js';

const here = join(root, 'compat/brokers');

export const CLIENTS = Object.keys(readManifest(here).devDependencies);

/** The code of the page's only block that imports `client`. */
export function recipeFor(client) {
  const page = readFileSync(join(root, 'docs/brokers.md'), 'utf8');
  const blocks = [...page.matchAll(/^```ts\n([^]*?)^```$/gm)].map(([, code]) => code);
  const recipes = blocks.filter((code) => code.includes(` from '${client}';`));
  assert.equal(recipes.length, 1, `docs/brokers.md must have exactly one block that imports ${client}`);
  return recipes[0];
}

/** Compiles `code` with the project's strict settings, and returns the module's URL. A type error throws. */
export function compile(code) {
  // The folder is inside the package, so that `millrace` resolves to the built package. The link adds the clients.
  mkdirSync(join(root, 'reports'), { recursive: true });
  const folder = mkdtempSync(join(root, 'reports/recipe-'));
  process.on('exit', () => rmSync(folder, { recursive: true, force: true }));
  symlinkSync(join(here, 'node_modules'), join(folder, 'node_modules'), 'junction');

  const compilerOptions = { rootDir: '.', outDir: '.', declaration: false };
  const config = { extends: '../../tsconfig.json', compilerOptions, include: [], files: ['recipe.ts'] };
  writeFileSync(join(folder, 'tsconfig.json'), JSON.stringify(config));
  writeFileSync(join(folder, 'recipe.ts'), code);
  const tsc = join(root, 'node_modules/typescript/bin/tsc');
  const { status, stdout, stderr } = spawnSync(process.execPath, [tsc, '-p', folder], { encoding: 'utf8' });
  assert.equal(status, 0, stdout + stderr);
  return pathToFileURL(join(folder, 'recipe.js')).href;
}
