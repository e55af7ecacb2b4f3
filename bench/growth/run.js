// Prints what every public operation costs in a small crowd and in a large one. See bench/README.md.
import { describeMachine } from '../harness/machine.js';
import { exit, parse } from '../harness/options.js';
import { casesOf, loadCases } from './cases.js';
import { installClock } from './clock.js';
import { LARGE, measure, MOST, SMALL } from './measure.js';

const USAGE = `Usage: npm run bench:growth -- [text ...]

  text    runs the cases whose layer, crowd or operation contains it`;

/** It has to be flagged, or this machine cannot tell a search from a lookup. */
const [CONTROL] = casesOf({
  of: 'items of an array',
  make: (count) => Array.from({ length: count }, (_, index) => ({ index })),
  size: (items) => items.length,
  steps: { 'a search, as a control': (items) => items.indexOf(items.at(-1)) },
});

const figure = (value) => Math.round(value).toLocaleString('en-US');
const row = (name, ...cells) => name.padEnd(60) + cells.map((cell) => cell.padStart(12)).join('');

/** Prints the case's row, and gives its verdict. */
async function report(one) {
  const name = `  ${one.name}${['visits', 'sweeps'].includes(one.trial) ? ' (per member)' : ''}`;
  try {
    const { small, large, ratio, grows } = await measure(one);
    const flag = one.known === undefined ? '  GROWS' : `  grows, as is known: ${one.known}`;
    console.log(row(name, figure(small), figure(large), ratio.toFixed(2)) + (grows ? flag : ''));
    return grows ? (one.known === undefined ? 'grows' : 'known') : 'flat';
  } catch (error) {
    console.log(`${name}  FAILED: ${error.message}`);
    return 'failed';
  }
}

const { positionals: filters } = parse({}, USAGE);
if (globalThis.gc === undefined) exit(USAGE);
const all = await loadCases();
const matches = ({ layer, spec, name }, text) => `${layer} ${spec.of} ${name}`.includes(text);
for (const text of filters) if (!all.some((one) => matches(one, text))) exit(`No case matches "${text}".`);
const cases = all.filter((one) => filters.length === 0 || filters.some((text) => matches(one, text)));

console.log(await describeMachine(process.execPath));
console.log(`Nanoseconds of CPU time. A ratio above ${MOST} is flagged.\n`);
console.log(row('', figure(SMALL), figure(LARGE), 'ratio'));
installClock();
// A stack trace costs the same in any crowd, and enough to hide a search behind it.
Error.stackTraceLimit = 0;

const verdicts = [];
const blind = (await report(CONTROL)) !== 'grows';
for (const [at, one] of cases.entries()) {
  if (one.spec !== cases[at - 1]?.spec) console.log(`${one.layer}: ${one.spec.of}`);
  verdicts.push(await report(one));
}

const count = (wanted) => verdicts.filter((verdict) => verdict === wanted).length;
console.log(
  `\nCases: ${count('flat')} flat, ${count('grows')} growing, ${count('known')} known to grow, ${count('failed')} failed.`,
);
if (blind) console.log('The control was not flagged, so these ratios show nothing.');
// A flag may be noise, so only a wrong result fails the run.
if (blind || count('failed') > 0) process.exitCode = 1;
