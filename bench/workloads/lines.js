import { createReadStream, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { faster } from '../harness/targets.js';
import { lines, pipeline } from '../millrace.js';
import { checksumOf, inOrder } from '../support/checksum.js';
import { numbers } from '../support/loops.js';

const LINES = 400_000;
const lineAt = (id) => JSON.stringify({ id, name: id % 10 === 0 ? 'Zoë' : 'Zoe', note: 'x'.repeat(id % 90) });
const expected = () => checksumOf(inOrder, (id) => lineAt(id).length)(LINES);

function withFile(read) {
  const folder = mkdtempSync(join(tmpdir(), 'millrace-'));
  process.on('exit', () => rmSync(folder, { recursive: true }));
  const path = join(folder, 'rows.ndjson');
  writeFileSync(path, `${Array.from(numbers(LINES), lineAt).join('\n')}\n`);
  return { read: () => read(createReadStream(path)), sum: expected() };
}

async function loop(source) {
  let sum = 0;
  for await (const line of source) sum = inOrder(sum, line.length);
  return sum;
}

async function each(subscribe) {
  let sum = 0;
  function onLine(line) {
    sum = inOrder(sum, line.length);
  }
  await subscribe(onLine);
  return sum;
}

const readline = (input) => createInterface({ input, crlfDelay: Infinity });

export default {
  title: 'The lines of a 32 MB file, the best of five readings',
  async measure({ read, sum }) {
    let best = Infinity;
    for (const _ of numbers(5)) {
      const start = performance.now();
      if ((await read()) !== sum) throw new Error('Wrong lines');
      best = Math.min(best, performance.now() - start);
    }
    return (best * 1e6) / LINES;
  },
  entrants: {
    millrace: () => withFile((input) => loop(lines(input))),
    'millrace forEach': () => withFile((input) => each((onLine) => pipeline(lines(input)).forEach(onLine))),
  },
  peers: { readline: () => withFile((input) => loop(readline(input))) },
  unranked: {
    "readline's event": () =>
      withFile((input) =>
        each((onLine) => new Promise((end) => readline(input).on('line', onLine).on('close', end))),
      ),
  },
  targets: [faster('millrace', 1, 'readline'), faster('millrace forEach', 1, 'readline')],
};
