import { wrongType } from '../../core/arguments.js';
import type { PipelineStats, StageStats } from './stats.js';

type Cell = (stage: StageStats, elapsed: number) => string;

const count = (value: number): string => String(value).replace(/\B(?=(\d{3})+$)/g, ',');
const share = (part: number, whole: number): string =>
  whole === Infinity ? '-' : `${whole > 0 ? Math.min(100, Math.round((100 * part) / whole)) : 0}%`;

const COLUMNS: Record<string, Cell> = {
  stage: ({ name }) => name,
  in: ({ received }) => count(received),
  out: ({ emitted }) => count(emitted),
  failed: ({ failed }) => count(failed),
  dropped: ({ dropped }) => count(dropped),
  running: ({ running, concurrency }) =>
    concurrency === Infinity ? count(running) : `${count(running)}/${count(concurrency)}`,
  held: ({ held }) => count(held),
  busy: ({ busyTime, concurrency }, elapsed) =>
    share(busyTime, concurrency === Infinity ? Infinity : elapsed * concurrency),
  blocked: ({ blockedTime }, elapsed) => share(blockedTime, elapsed),
};

/**
 * Formats a pipeline's statistics as a plain-text table, with a row for each stage and a mark on the
 * bottleneck.
 *
 * The `busy` column is the share of the stage's concurrency that was in use. The `blocked` column is the
 * share of the time in which the stage waited for the next stage. For a live table, call this function from
 * {@link PipelineOptions.onProgress}.
 *
 * @example
 * ```ts
 * import { formatStats, pipeline } from 'millrace';
 *
 * const numbers = pipeline([1, 2, 3]).map((n) => n * 2);
 * await numbers.toArray();
 * const [heading] = formatStats(numbers.stats()).split('\n');
 * console.log(heading?.split(/ +/).join(' ')); // → stage in out failed dropped running held busy blocked
 * ```
 */
export function formatStats(stats: PipelineStats): string {
  if (!Array.isArray((stats as Partial<PipelineStats> | undefined)?.stages)) {
    throw wrongType('stats', "the result of a pipeline's stats()", stats);
  }
  const { stages, elapsed, bottleneck } = stats;
  const columns = Object.entries(COLUMNS).map(([title, cell], index) => {
    const cells = [title, ...stages.map((stage) => cell(stage, elapsed))];
    const width = cells.reduce((widest, { length }) => Math.max(widest, length), 0);
    return cells.map((text) => (index === 0 ? text.padEnd(width) : text.padStart(width)));
  });
  const rowAt = (index: number): string => columns.map((cells) => cells[index]).join('  ');
  const rows = stages.map(
    ({ name }, index) => rowAt(index + 1) + (name === bottleneck ? '  < bottleneck' : ''),
  );
  const time = elapsed < 1000 ? `${Math.round(elapsed)} ms` : `${(elapsed / 1000).toFixed(1)} s`;
  return [rowAt(0), ...rows, `${time} elapsed`].join('\n');
}
