// The two builds of few files: dist/node, which Node loads quickly, and dist/cjs, for loaders that take no ES module.
import { cpSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { dirname, join, relative, resolve } from 'node:path';
import { rolldown } from 'rolldown';
import { ENTRIES } from './entries.js';
import { readManifest, root } from './tools.js';

const FORMATS = [
  { folder: 'node', format: 'esm', extension: 'js', builtins: 'builtins-node' },
  // Jest's jsdom environment and React Native load this one, so it must not insist on Node's modules.
  { folder: 'cjs', format: 'cjs', extension: 'cjs', builtins: 'builtins' },
];
/** All that the entry points share. src/core/call-site.ts knows the file by this name. */
const CORE = 'millrace-core';
const NOTICES = 'THIRD-PARTY-LICENSES.txt';

const source = (path) => join(root, 'src', path);
const ownedByEntry = (id) =>
  ENTRIES.some(({ subpath }) => id.startsWith(source(subpath === '.' ? 'index.ts' : `${subpath}/`)));

/**
 * A source map holds no text, and only points to its sources. Ours are in the package's src/. A bundled dependency's file
 * is not in the package, and a user's node_modules may have another version of it. So we copy that file into dist/, and
 * return the path of the copy. Both paths are relative to the map.
 */
function shipSource(path, mapFile) {
  const inPackage = /^.*node_modules[\\/](.+)$/.exec(path)?.[1];
  if (inPackage === undefined) return path;
  const copy = join(root, 'dist/third-party', inPackage);
  cpSync(resolve(dirname(mapFile), path), copy);
  return relative(dirname(mapFile), copy).replaceAll('\\', '/');
}

/** Gives the paths of the modules that went in. */
async function bundleAs({ folder, format, extension, builtins }) {
  const peers = Object.keys(readManifest(root).peerDependencies);
  const build = await rolldown({
    cwd: root,
    input: Object.fromEntries(ENTRIES.map(({ file }) => [file, source(`${file}.ts`)])),
    platform: 'neutral',
    external: (id) => id.startsWith('node:') || peers.some((peer) => `${id}/`.startsWith(`${peer}/`)),
    resolve: { alias: { '#builtins': source(`core/platform/${builtins}.ts`) } },
    // package.json's `sideEffects` speaks of dist/, and would have src/core/platform/dispose-symbols.ts dropped.
    plugins: [{ name: 'keep-side-effects', transform: () => ({ moduleSideEffects: true }) }],
    transform: { target: 'es2022' },
    onLog: (level, log, handle) => handle(level === 'warn' ? 'error' : level, log),
  });
  const { output } = await build.write({
    dir: join(root, 'dist', folder),
    format,
    entryFileNames: `[name].${extension}`,
    chunkFileNames: `[name].${extension}`,
    codeSplitting: { groups: [{ name: CORE, test: (id) => !ownedByEntry(id) }] },
    // Jest refuses import() without a flag.
    dynamicImportInCjs: false,
    strict: true,
    // p-queue has a TimeoutError too, and one of the two would be renamed.
    keepNames: true,
    minifyInternalExports: false,
    comments: { jsdoc: false },
    sourcemap: true,
    sourcemapExcludeSources: true,
    sourcemapPathTransform: shipSource,
    postBanner: ({ name }) =>
      name === CORE ? `/*! This file includes other packages. Their licences are in ../${NOTICES}. */` : '',
  });
  return output.flatMap(({ moduleIds = [] }) => moduleIds);
}

function noticeOf(folder) {
  const { name, version } = readManifest(folder);
  const file = readdirSync(folder).find((file) => /^licen[cs]e/i.test(file));
  if (file === undefined) throw new Error(`${name} is bundled, and has no licence file to ship with it`);
  return `=== ${name} ${version}\n\n${readFileSync(join(folder, file), 'utf8').trim()}\n`;
}

export async function bundle() {
  const modules = (await Promise.all(FORMATS.map(bundleAs))).flat();
  const packages = modules.flatMap((id) => /^.*node_modules[\\/](@.+?[\\/])?[^\\/]+/.exec(id)?.[0] ?? []);
  writeFileSync(join(root, 'dist', NOTICES), [...new Set(packages)].sort().map(noticeOf).join('\n'));
}
