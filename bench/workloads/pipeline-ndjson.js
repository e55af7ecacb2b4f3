import { createReadStream, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { faster } from '../harness/targets.js';
import { lines, pipeline, track } from '../millrace.js';
import { inOrder } from '../support/checksum.js';
import { numbers } from '../support/loops.js';

const ROWS = 200_000;
const BATCH = 1000;

function rowAt(id) {
  return { id, name: id % 10 === 0 ? 'Zoë' : 'Zoe', active: id % 4 !== 0, tags: ['a', 'b'] };
}

function parse(line) {
  return JSON.parse(line);
}

function isActive(row) {
  return row.active;
}

/** Stands for a database. Its checksum covers the rows, their order and the size of each batch. */
function newStore() {
  const store = { sum: 0, save };
  async function save(rows) {
    store.sum = inOrder(store.sum, rows.length);
    for (const row of rows) store.sum = inOrder(store.sum, row.id);
  }
  return store;
}

function load(source, save) {
  return pipeline(source).map(parse).filter(isActive).batch({ size: BATCH }).forEach(save);
}

async function loadTracked(input, save) {
  let checkpoint = -1;
  function onCheckpoint(_, index) {
    checkpoint = index;
  }
  await load(track(lines(input), { onCheckpoint }), save);
  if (checkpoint !== ROWS - 1) throw new Error(`The last checkpoint is ${checkpoint}`);
}

async function loadInLoop(input, save) {
  let batch = [];
  for await (const line of createInterface({ input, crlfDelay: Infinity })) {
    const row = parse(line);
    if (!isActive(row)) continue;
    batch.push(row);
    if (batch.length < BATCH) continue;
    await save(batch);
    batch = [];
  }
  if (batch.length > 0) await save(batch);
}

async function withFile(job) {
  const folder = mkdtempSync(join(tmpdir(), 'millrace-'));
  process.on('exit', () => rmSync(folder, { recursive: true }));
  const path = join(folder, 'rows.ndjson');
  const rows = Array.from(numbers(ROWS), rowAt);
  writeFileSync(path, rows.map((row) => `${JSON.stringify(row)}\n`).join(''));
  const expected = newStore();
  const active = rows.filter(isActive);
  for (let start = 0; start < active.length; start += BATCH)
    await expected.save(active.slice(start, start + BATCH));
  return { job, path, sum: expected.sum };
}

export default {
  title: 'NDJSON: lines, parse, filter and batches of 1,000, the best of three readings',
  async measure({ job, path, sum }) {
    let best = Infinity;
    for (const _ of numbers(3)) {
      const store = newStore();
      const start = performance.now();
      await job(createReadStream(path), store.save);
      best = Math.min(best, performance.now() - start);
      if (store.sum !== sum) throw new Error('Wrong rows');
    }
    return (best * 1e6) / ROWS;
  },
  entrants: {
    millrace: () => withFile((input, save) => load(lines(input), save)),
    'millrace tracked': () => withFile(loadTracked),
  },
  peers: { readline: () => withFile(loadInLoop) },
  targets: [faster('millrace', 0.75, 'readline'), faster('millrace tracked', 0.6, 'readline')],
};
