// Counts the licences of all the packages under a folder.
// Usage: npm start -- [folder] [--json]
import { opendir } from 'node:fs/promises';
import { resolve } from 'node:path';
import { parseArgs } from 'node:util';
import { showTable } from '../live-table.js';
import { takeInventory } from './inventory.js';
import { formatTable, printable } from './table.js';

function exit(problem: string): never {
  console.error(printable(problem));
  process.exit(2);
}

function readArguments(): { folder: string; json: boolean } {
  try {
    const { values, positionals } = parseArgs({
      options: { json: { type: 'boolean' } },
      allowPositionals: true,
    });
    if (positionals.length <= 1)
      return { folder: positionals[0] ?? 'node_modules', json: values.json ?? false };
  } catch {
    // An unknown option gets the usage line too.
  }
  return exit('Usage: npm start -- [folder] [--json]');
}

// npm runs scripts in the package's root, but a relative folder means the one where the user stands.
if (process.env.npm_lifecycle_event === 'start') process.chdir(process.env.INIT_CWD ?? '.');

const { folder, json } = readArguments();
try {
  await (await opendir(folder)).close();
} catch (error) {
  const { code, message } = error as NodeJS.ErrnoException;
  const why = code === 'ENOENT' ? 'no such folder' : code === 'ENOTDIR' ? 'not a folder' : message;
  exit(`Cannot read ${resolve(folder)}: ${why}`);
}

const interrupt = new AbortController();
// Not `once`: npm passes the terminal's Ctrl-C on, so it can arrive twice.
process.on('SIGINT', () => interrupt.abort());

const inventory = await takeInventory(folder, interrupt.signal, showTable);

console.log(json ? JSON.stringify(inventory, null, 2) : formatTable(inventory));
if (interrupt.signal.aborted) {
  console.error('Interrupted: this tally is partial.');
  process.exitCode = 130;
}
