// Measures what one export of millrace adds to a browser's bundle. After a build, `node compat/bundle-size.js` prints the
// sizes of some common exports. To measure others, give their names as arguments.
import { fileURLToPath } from 'node:url';
import { gzipSync } from 'node:zlib';
import { build } from 'esbuild';
import { root } from '../scripts/tools.js';

/** Bundles the export `name` of the millrace that `project` resolves. Returns the files that went in, and the sizes. */
export async function bundleExport(name, project) {
  const { outputFiles, metafile } = await build({
    stdin: { contents: `export { ${name} } from 'millrace';`, resolveDir: project },
    bundle: true,
    minify: true,
    format: 'esm',
    platform: 'browser',
    metafile: true,
    write: false,
  });
  const [{ inputs }] = Object.values(metafile.outputs);
  const [{ contents }] = outputFiles;
  return {
    files: Object.keys(inputs).filter((file) => inputs[file].bytesInOutput > 0),
    minified: contents.length,
    gzipped: gzipSync(contents).length,
  };
}

if (process.argv[1] === fileURLToPath(import.meta.url)) {
  const names = process.argv.length > 2 ? process.argv.slice(2) : ['Channel', 'actor', 'retry', 'mapAll'];
  for (const name of names) {
    const { minified, gzipped } = await bundleExport(name, root);
    console.log(`${name}: ${gzipped} bytes gzipped, ${minified} minified`);
  }
}
