// Draws a timeline as text, with a column for each task. The short form fits in an error message.
import { NO_SITE } from '../../core/call-site.js';
import { shortSite } from './site.js';
import type { TimelineTask } from './tasks.js';

/** The kinds of row that matter most to a reader. The short form keeps these rows. */
export type Highlight = 'log' | 'crash' | 'choice';

export interface Row {
  readonly task: TimelineTask;
  readonly text: string;
  readonly stack: Error | undefined;
  readonly isUnusual: boolean;
  readonly highlight: Highlight | undefined;
  readonly time: number;
}

/** A column is identified by its name, so that a restarted process keeps its column, or else by its inferred task. */
type Column = string | TimelineTask;

/** A timeline of up to this many rows is never cut. */
const MOST_UNCUT_ROWS = 28;
/** The first few unusual rows are shown with their neighbours, which are the steps that overtook them. */
const UNUSUAL_WITH_NEIGHBOURS = 3;
const NEIGHBOURS = 3;
/** Of each kind of highlight, and of the unusual rows, the short form keeps this many from the start and the end. */
const FIRST_HIGHLIGHTS = 10;
const LAST_HIGHLIGHTS = 30;
/** The short form ends with a tenth of the rows, within these limits. */
const FEWEST_LAST_ROWS = 4;
const MOST_LAST_ROWS = 12;
const MOST_COLUMNS = 6;
const LONGEST_NAME = 12;
const LONGEST_TEXT = 100;
const LEGEND = '(* marks a delay, fault or choice that the search introduced)';

/** Makes `text` one short line. It loses its middle, because the end says what happened. */
function shorten(text: string): string {
  const line = text.replaceAll('\n', ' ');
  const half = LONGEST_TEXT / 2;
  return line.length <= LONGEST_TEXT ? line : `${line.slice(0, half)}…${line.slice(1 - half)}`;
}

function indicesToShow(rows: readonly Row[]): number[] {
  const all = [...rows.keys()];
  if (rows.length <= MOST_UNCUT_ROWS) return all;
  const where = (matches: (row: Row) => boolean): number[] => all.filter((at) => matches(rows[at] as Row));
  const unusual = where((row) => row.isUnusual && row.highlight === undefined);
  const highlights = ['log', 'crash', 'choice'].map((kind) => where((row) => row.highlight === kind));
  const kept = new Set([
    ...highlights.flatMap((group) => [...group.slice(0, FIRST_HIGHLIGHTS), ...group.slice(-LAST_HIGHLIGHTS)]),
    ...unusual.slice(0, FIRST_HIGHLIGHTS),
  ]);
  const centres = where((row) => row.isUnusual).slice(0, UNUSUAL_WITH_NEIGHBOURS);
  const lastRows = Math.min(Math.max(Math.floor(rows.length / 10), FEWEST_LAST_ROWS), MOST_LAST_ROWS);
  return all.filter(
    (index) =>
      kept.has(index) ||
      index >= rows.length - lastRows ||
      centres.some((centre) => Math.abs(centre - index) <= NEIGHBOURS),
  );
}

/** Gives a heading to each column that fits, in the order in which the columns' tasks appeared. */
function headingsOf(shown: readonly Row[], columnOf: (task: TimelineTask) => Column): Map<Column, string> {
  // If there are too many columns, some tasks lose their column. We prefer to keep the tasks to which something unusual
  // happened.
  const byImportance = [...shown.filter(({ isUnusual }) => isUnusual), ...shown];
  const kept = new Set([...new Set(byImportance.map(({ task }) => columnOf(task)))].slice(0, MOST_COLUMNS));
  const position = (task: TimelineTask): number => (columnOf(task) === 'main' ? 0 : task.number);
  const tasks = [...new Set(shown.map(({ task }) => task))].sort((a, b) => position(a) - position(b));
  const columns = [...new Set(tasks.map(columnOf))].filter((column) => kept.has(column));
  const names = columns.map((column, at) => (typeof column === 'string' ? column : `task ${at + 1}`));
  const shortNames = names.map((name) => name.slice(0, LONGEST_NAME));
  const headings = new Set(shortNames).size === names.length ? shortNames : names;
  return new Map(columns.map((column, at) => [column, headings[at] as string]));
}

function draw(
  rows: readonly Row[],
  indices: readonly number[],
  formatText: (text: string) => string,
): string[] {
  if (rows.length === 0) return ['The scenario took no step.'];
  const shown = indices.map((index) => rows[index] as Row);
  // Beside columns that have names, a guessed column such as "task 84" tells the reader nothing. So there, all the
  // unnamed tasks share one column.
  const hasNames = rows.some(({ task }) => task.name !== undefined);
  const columnOf = (task: TimelineTask): Column => task.name ?? (hasNames ? 'main' : task);
  const headings = headingsOf(shown, columnOf);
  const columns: [Column | undefined, string][] = [...headings];
  if (shown.some(({ task }) => !headings.has(columnOf(task)))) columns.push([undefined, 'others']);

  const lines = shown.flatMap(({ task, text, stack, isUnusual, highlight, time }, at) => {
    const index = indices[at] as number;
    const own = headings.has(columnOf(task)) ? columnOf(task) : undefined;
    const marks = columns.map(([column, heading]) => (column === own ? '●' : '│').padEnd(heading.length));
    const number = String(index + 1).padStart(String(rows.length).length);
    const when = time === (shown[at - 1]?.time ?? 0) ? '' : `[${time} ms] `;
    const who = own === undefined && task.name !== undefined ? `${task.name}: ` : '';
    const site = highlight === 'log' ? NO_SITE : shortSite(stack);
    const where = site === NO_SITE ? '' : ` at ${site}`;
    const line = `${isUnusual ? ' * ' : '   '}${marks.join('  ')}  ${number}. ${when}${formatText(who + text)}${where}`;
    return index > (indices[at - 1] ?? -1) + 1 ? ['   …', line] : [line];
  });
  return [`   ${columns.map(([, heading]) => heading).join('  ')}  ${LEGEND}`, ...lines];
}

export function drawShortTable(rows: readonly Row[]): string[] {
  return draw(rows, indicesToShow(rows), shorten);
}

export function drawWholeTable(rows: readonly Row[]): string[] {
  return draw(rows, [...rows.keys()], (text) => text);
}
