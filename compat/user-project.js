// A user's project: an empty folder outside the checkout, with the package installed in it.
import assert from 'node:assert/strict';
import { spawnSync } from 'node:child_process';
import { existsSync, mkdtempSync, readdirSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { ENTRIES } from '../scripts/entries.js';
import { root } from '../scripts/tools.js';

export const tool = (path) => join(root, 'compat/node_modules', path);

/** The `tsc` of each major version of TypeScript. */
export const COMPILERS = { 5: tool('typescript/bin/tsc'), 7: join(root, 'node_modules/typescript/bin/tsc') };

/** The binary in the package for this platform. Using it directly needs no install script. */
export const binaryIn = (scope, path) =>
  readdirSync(tool(scope))
    .map((name) => join(tool(scope), name, path))
    .find(existsSync);

/** The names of the values that each entry point exports, as the compiler alone emits them. */
export const EXPORTS = {};
for (const { subpath, file } of ENTRIES.filter(({ isEffect }) => !isEffect))
  EXPORTS[join('millrace', subpath)] = Object.keys(await import(`../dist/${file}.js`));

/** Gives the command's stdout, and fails with all its output unless it succeeds. */
export function exec(cwd, command, ...args) {
  // Without what the outer npm and test runner tell their children, which would change how these behave.
  const env = Object.fromEntries(
    Object.entries(process.env).filter(
      ([name]) => !/^(npm_(lifecycle|package|config_local)|NODE_TEST)/.test(name),
    ),
  );
  const { status, stdout, stderr, error } = spawnSync(command, args, {
    cwd,
    env,
    encoding: 'utf8',
    timeout: 300_000,
  });
  assert.equal(status, 0, `${[command, ...args].join(' ')}\n${error?.message ?? ''}${stdout}${stderr}`);
  return stdout;
}

export function emptyFolder() {
  const folder = mkdtempSync(join(tmpdir(), 'millrace-consumer-'));
  process.on('exit', () => rmSync(folder, { recursive: true, force: true }));
  return folder;
}

export function pack() {
  const folder = emptyFolder();
  const name = exec(root, 'npm', 'pack', '--silent', '--pack-destination', folder).trim();
  return join(folder, name);
}

export function consumerOf(...packages) {
  const folder = emptyFolder();
  writeFileSync(join(folder, 'package.json'), '{ "private": true, "type": "module" }');
  exec(folder, 'npm', 'install', '--no-audit', '--no-fund', ...packages);
  return folder;
}
