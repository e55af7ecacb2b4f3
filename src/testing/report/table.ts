// A timeline as text that fits on a screen: a column for each task, and the rows around what was unusual.
import { NO_SITE } from '../../core/call-site.js';
import { shortSite } from './site.js';
import type { Column } from './tasks.js';

export interface Row {
  readonly task: Column;
  readonly text: string;
  readonly stack: Error | undefined;
  readonly unusual: boolean;
  readonly time: number;
}

/** A timeline of up to this many rows is shown whole. */
const WHOLE = 28;
const MOST_UNUSUAL = 3;
/** The rows shown before an unusual one, which are those that got ahead of it, those after it, and the last. */
const AROUND = 3;
const LAST = 4;
const MOST_COLUMNS = 6;
const LONGEST_NAME = 12;
const LONGEST_TEXT = 100;
const OTHERS = 'others';

/** One line. It loses its middle, since the end says what happened. */
function shorten(text: string): string {
  const line = text.replaceAll('\n', ' ');
  const half = LONGEST_TEXT / 2;
  return line.length <= LONGEST_TEXT ? line : `${line.slice(0, half)}…${line.slice(1 - half)}`;
}

function indicesToShow(rows: readonly Row[]): number[] {
  const all = [...rows.keys()];
  if (rows.length <= WHOLE) return all;
  const unusual = all.filter((index) => rows[index]?.unusual).slice(0, MOST_UNUSUAL);
  return all.filter(
    (index) => index >= rows.length - LAST || unusual.some((at) => Math.abs(at - index) <= AROUND),
  );
}

/** The heading of each task that has a column of its own. */
function headings(rows: readonly Row[], shown: readonly Row[]): Map<Column, string> {
  const tasks = [...new Set(rows.map(({ task }) => task))].sort((a, b) => a.number - b.number);
  const spawned = tasks.some(({ name }) => name !== undefined);
  const unnamed = tasks.filter((task) => task.name === undefined && !(spawned && task.number === 0));
  const heading = (task: Column): string =>
    task.name?.slice(0, LONGEST_NAME) ??
    (unnamed.includes(task) ? `task ${unnamed.indexOf(task) + 1}` : 'main');
  // Those to whom something unusual happened are the last to lose theirs.
  const wanted = new Set([...shown.filter(({ unusual }) => unusual), ...shown].map(({ task }) => task));
  const kept = [...wanted].slice(0, MOST_COLUMNS);
  return new Map(tasks.filter((task) => kept.includes(task)).map((task) => [task, heading(task)]));
}

export function drawTable(rows: readonly Row[]): string[] {
  if (rows.length === 0) return ['The scenario took no step.'];
  const indices = indicesToShow(rows);
  const shown = indices.map((index) => rows[index] as Row);
  const own = headings(rows, shown);
  const columns: [Column | undefined, string][] = [...own];
  if (shown.some(({ task }) => !own.has(task))) columns.push([undefined, OTHERS]);

  const lines = shown.flatMap(({ task, text, stack, unusual, time }, at) => {
    const index = indices[at] as number;
    const marks = columns.map(([whose, heading]) =>
      (whose === (own.has(task) ? task : undefined) ? '●' : '│').padEnd(heading.length),
    );
    const number = String(index + 1).padStart(String(rows.length).length);
    const when = time === (shown[at - 1]?.time ?? 0) ? '' : `[${time} ms] `;
    const site = shortSite(stack);
    const line = `${unusual ? ' * ' : '   '}${marks.join('  ')}  ${number}. ${when}${shorten(text)}${site === NO_SITE ? '' : ` at ${site}`}`;
    return index > (indices[at - 1] ?? -1) + 1 ? ['   …', line] : [line];
  });
  return [
    `   ${columns.map(([, heading]) => heading).join('  ')}  (* was held back, or is not what usually happens)`,
    ...lines,
  ];
}
