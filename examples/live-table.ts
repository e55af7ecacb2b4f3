import { createLogUpdate } from 'log-update';
import { formatStats, type PipelineStats } from 'millrace';

const { stderr } = process;
// A container's terminal may give its size as 0, in which log-update would draw nothing.
const screen = stderr.rows > 0 ? stderr : ({ write: (text: string) => stderr.write(text) } as typeof stderr);
const draw = createLogUpdate(screen, { showCursor: true, defaultWidth: 120 });

/** An `onProgress` that redraws a run's table in place, on a terminal only. */
export function showTable(stats: PipelineStats): void {
  if (stderr.isTTY) draw(formatStats(stats));
}
