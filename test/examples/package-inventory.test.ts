import { symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { expect, it } from 'vitest';
import { folderWith, runExample, startNode } from '../support/process.js';

const manifest = (license?: unknown, more = {}) =>
  JSON.stringify({ name: 'a', version: '1.0.0', license, ...more }, null, 2);

async function inventory(folder: string) {
  const { code, stdout, stderr } = await runExample('package-inventory', folder, '--json');
  expect([code, stderr]).toEqual([0, '']);
  return JSON.parse(stdout);
}

it('reads every encoding and licence form as it does a clean file', async () => {
  const clean = manifest('Größe');
  const folder = folderWith({
    'clean/package.json': clean,
    'bom/package.json': `\uFEFF${clean}`,
    'crlf/package.json': clean.replaceAll('\n', '\r\n'),
    'le/package.json': Buffer.from(`\uFEFF${clean}`, 'utf16le'),
    'be/package.json': Buffer.from(`\uFEFF${clean}`, 'utf16le').swap16(),
    'bare-le/package.json': Buffer.from(clean, 'utf16le'),
    'bare-be/package.json': Buffer.from(clean, 'utf16le').swap16(),
    '@scope/deep/node_modules/old/package.json': manifest({ type: 'Größe' }),
    'older/package.json': manifest(undefined, { licenses: [{ type: 'MIT' }, 'ISC'] }),
    'latin-author/package.json': Buffer.from(manifest('MIT', { author: 'Zoë' }), 'latin1'),
    'none/package.json': manifest(),
    'not-a-package/package.json': '{ "type": "module" }',
  });
  expect(await inventory(folder)).toEqual({
    packages: 11,
    licenses: { Größe: 8, MIT: 1, 'MIT OR ISC': 1, UNKNOWN: 1 },
    failed: [],
  });
});

it('treats any licence as text', async () => {
  const names = ['__proto__', 'constructor', '\x1b[2Jtwo\nlines'];
  const folder = folderWith(
    Object.fromEntries(names.map((name, index) => [`${index}/package.json`, manifest(name)])),
  );
  expect(Object.keys((await inventory(folder)).licenses).sort()).toEqual([...names].sort());
  const { stdout } = await runExample('package-inventory', folder);
  expect(stdout.split('\n')).toEqual([
    'Packages  Licence',
    '       1  \\x1b[2Jtwo\\x0alines',
    '       1  __proto__',
    '       1  constructor',
    '       3  in all',
    '',
  ]);
});

it('lists bad manifests with their causes, follows no symlink, and continues', async () => {
  const folder = folderWith({
    'broken/package.json': '{ "name":',
    'good/package.json': manifest('MIT'),
    'huge/package.json': manifest('MIT').padEnd(10 * 1024 * 1024 + 1),
    'latin/package.json': Buffer.from(manifest('Größe'), 'latin1'),
    'null/package.json': 'null',
  });
  symlinkSync(folder, join(folder, 'loop'));
  symlinkSync(join(folder, 'good/package.json'), join(folder, 'package.json'));
  const failure = (name: string, reason: RegExp) => ({
    path: join(folder, name, 'package.json'),
    reason: expect.stringMatching(reason),
  });
  expect(await inventory(folder)).toEqual({
    packages: 1,
    licenses: { MIT: 1 },
    failed: [
      failure('broken', /^not valid JSON: /),
      failure('huge', /^larger than 10 MB/),
      failure('latin', /not valid UTF-8/),
      failure('null', /^not a JSON object$/),
    ],
  });
});

/** Runs the example with `hook(path)` called before each file is read. */
function withReadHook(hook: string, folder: string) {
  const preload = `
    import fs from 'node:fs/promises';
    import { syncBuiltinESMExports } from 'node:module';
    const { readFile } = fs;
    fs.readFile = async (path, ...rest) => (await (${hook})(String(path)), readFile(path, ...rest));
    syncBuiltinESMExports();`;
  const imports = ['--import', 'tsx', '--import', `data:text/javascript,${encodeURIComponent(preload)}`];
  return startNode([...imports, 'examples/package-inventory/main.ts', folder, '--json']).exited;
}

it('lists an unreadable manifest', async () => {
  // File modes do not stop root, so the read itself is made to fail.
  const folder = folderWith({ 'locked/package.json': manifest('MIT'), 'open/package.json': manifest('MIT') });
  const { code, stdout } = await withReadHook(
    "(path) => { if (path.includes('locked')) throw new Error('EACCES'); }",
    folder,
  );
  expect([code, JSON.parse(stdout)]).toEqual([
    0,
    {
      packages: 1,
      licenses: { MIT: 1 },
      failed: [{ path: join(folder, 'locked/package.json'), reason: 'EACCES' }],
    },
  ]);
});

it('prints the partial tally on Ctrl-C', async () => {
  const folder = folderWith(
    Object.fromEntries(Array.from({ length: 200 }, (_, n) => [`${n}/package.json`, manifest('MIT')])),
  );
  const hook = `(path) => {
    if (!path.endsWith('package.json') || (globalThis.reads = (globalThis.reads ?? 0) + 1) !== 50) return;
    process.emit('SIGINT');
  }`;
  const { code, stdout, stderr } = await withReadHook(hook, folder);
  expect([code, stderr]).toEqual([130, 'Interrupted: this tally is partial.\n']);
  const { packages, licenses, failed } = JSON.parse(stdout);
  expect([licenses, failed]).toEqual([{ MIT: packages }, []]);
  expect(packages).toBeGreaterThanOrEqual(50 - 2 * 16);
  expect(packages).toBeLessThan(50);
});

it.each([
  [['no-such-folder'], /^Cannot read .*no-such-folder: no such folder\n$/],
  [['package.json'], /^Cannot read .*package\.json: not a folder\n$/],
  [['--jsn'], /^Usage: .*\n$/],
  [['a', 'b'], /^Usage: .*\n$/],
])('refuses %o in one line', async (args, line) => {
  expect(await runExample('package-inventory', ...args)).toEqual({
    code: 2,
    stdout: '',
    stderr: expect.stringMatching(line),
  });
});
