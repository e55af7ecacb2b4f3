// Arguments go to Stryker, as in `npm run test:mutation -- --mutate src/sync/lazy.ts`.
import { join } from 'node:path';
import { install, root, run } from '../scripts/tools.js';

const folder = join(root, 'mutation');
install(folder);
const stryker = join(folder, 'node_modules/@stryker-mutator/core/bin/stryker.js');
run(process.execPath, [stryker, 'run', join(folder, 'stryker.config.js'), ...process.argv.slice(2)], root);
