// Sorts the rows of an NDJSON file into good and bad ones. Run it again after a crash or Ctrl-C, and it resumes.
import { parseArgs } from 'node:util';
import { showTable } from '../live-table.js';
import { runJob } from './job.js';

function readArguments(): { input: string; folder: string; encoding: string | undefined } {
  try {
    const { values, positionals } = parseArgs({
      options: { encoding: { type: 'string' } },
      allowPositionals: true,
    });
    const [input, folder, ...more] = positionals;
    if (input && folder && more.length === 0) return { input, folder, encoding: values.encoding };
  } catch {
    // An unknown option gets the usage line too.
  }
  console.error('Usage: main.ts <rows.ndjson> <folder> [--encoding name]');
  return process.exit(2);
}

const { input, folder, encoding } = readArguments();
const interrupt = new AbortController();
process.on('SIGINT', () => interrupt.abort());

try {
  const { good, bad } = await runJob(input, folder, {
    encoding,
    signal: interrupt.signal,
    onProgress: showTable,
  });
  console.log(`${good.rows} good rows and ${bad.rows} bad`);
} catch (error) {
  const { message, code, line } = error as Error & { code?: string; line?: number };
  const interrupted = error === interrupt.signal.reason;
  if (interrupted) console.error('Interrupted. Run it again to resume.');
  else if (code !== 'ERR_ENCODING' || message.includes('UTF-32')) console.error(message);
  else
    console.error(
      `line ${line} is not valid ${encoding ?? 'UTF-8'}: give its encoding, as in --encoding windows-1252, and a new folder`,
    );
  process.exitCode = interrupted ? 130 : 1;
}
