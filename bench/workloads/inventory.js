import { join } from 'node:path';
import { root } from '../../scripts/tools.js';
import { userPath } from '../harness/options.js';

const folder = userPath(process.env.INVENTORY_FOLDER ?? join(root, 'node_modules'));

async function loadExample() {
  (await import('tsx/esm/api')).register();
  return {
    ...(await import('../../examples/package-inventory/inventory.ts')),
    ...(await import('../../examples/package-inventory/manifest.ts')),
  };
}

/** The example's job, with `each(paths, visit)` in place of its pipeline and actor. */
async function tally({ findManifests, readLicense }, each) {
  const licenses = new Map();
  const failed = [];
  let packages = 0;
  const skip = async (error, path) => void failed.push({ path, reason: error.message });
  await each(findManifests(folder, skip), async (path) => {
    const license = await readLicense(path).catch((error) => skip(error, path));
    if (license === undefined) return;
    packages++;
    licenses.set(license, (licenses.get(license) ?? 0) + 1);
  });
  failed.sort((a, b) => (a.path < b.path ? -1 : 1));
  return { packages, licenses: Object.fromEntries(licenses), failed };
}

async function oneAtATime(paths, visit) {
  for await (const path of paths) await visit(path);
}

let expected;

async function checksum(count) {
  expected ??= await tally(await loadExample(), oneAtATime);
  if (expected.packages === 0) throw new Error(`There are no packages in ${folder}`);
  return new Array(count).fill(expected);
}

async function race(takeInventory) {
  const example = await loadExample();
  return async (count) => {
    const inventories = [];
    while (inventories.length < count) inventories.push(await takeInventory(example));
    return inventories;
  };
}

export default {
  title: 'The package inventory on a real node_modules, with a warm file cache',
  unit: 'ms',
  nsPerUnit: 1e6,
  checksum,
  entrants: {
    millrace: () => race((example) => example.takeInventory(folder, new AbortController().signal, () => {})),
  },
  peers: {
    async 'p-map'() {
      const { default: pMap } = await import('p-map');
      return race((example) => tally(example, (paths, visit) => pMap(paths, visit, { concurrency: 16 })));
    },
  },
};
