// Counts the planted bugs that explore, PCT and fast-check's scheduler find. See bench/README.md.
import { parse, wholeNumber } from '../harness/options.js';
import { bugOf } from './bugs.js';
import { finders, isFoundByExplore } from './finders.js';
import { timedBugs } from './timed-bugs.js';

const USAGE = `Usage: npm run bench:search -- [options]

  --seeds N   bugs in each cell (10)
  --from N    the first seed (1)
  --runs N    runs for each bug (200)
  --only a,b  runs only the finders with these names`;

const text = { type: 'string' };
const { values } = parse({ seeds: text, from: text, runs: text, only: text }, USAGE);
const [seeds, from, runs] = Object.entries({ seeds: 10, from: 1, runs: 200 }).map(
  ([name, usual]) => wholeNumber(`--${name}`, values[name]) ?? usual,
);
const names = Object.keys(finders).filter((name) => values.only?.split(',').includes(name) ?? true);
const cells = [1, 2, 3].flatMap((depth) =>
  [2, 4, 10].flatMap((tasks) => [5, 20, 50].map((steps) => ({ depth, tasks, steps }))),
);

const row = (...columns) => console.log(columns.map((column) => String(column).padStart(13)).join(''));
console.log(`Bugs found, of ${seeds}, within ${runs} runs each.\n`);
row('depth', 'tasks', 'steps', ...names);
const totals = names.map(() => 0);
let behind = 0;
for (const cell of cells) {
  const counts = names.map(() => 0);
  for (let seed = from; seed < from + seeds; seed++) {
    const bug = bugOf(cell, seed);
    for (const [at, name] of names.entries())
      counts[at] += Number(await finders[name](bug, cell, seed, runs));
  }
  const trails = names[0] === 'millrace' && Math.max(...counts) - counts[0] > seeds / 10;
  behind += Number(trails);
  counts.forEach((count, at) => (totals[at] += count));
  row(cell.depth, cell.tasks, cell.steps, ...counts, ...(trails ? ['BEHIND'] : []));
}
row('', '', 'total', ...totals);
console.log(`\nmillrace is more than one seed in ten behind the best in ${behind} of ${cells.length} cells.`);

// The other finders have no clock, so only explore can look for these.
if (names.includes('millrace')) {
  console.log(`\nBugs that depend on time, found by millrace, of ${seeds}.\n`);
  for (const { name, bugOf: timedBugOf } of timedBugs) {
    let count = 0;
    for (let seed = from; seed < from + seeds; seed++)
      count += Number(await isFoundByExplore(timedBugOf(seed), seed, runs));
    row(name, count, ...(count < seeds * 0.9 ? ['LOW'] : []));
  }
}
