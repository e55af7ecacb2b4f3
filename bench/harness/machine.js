import { execFile } from 'node:child_process';
import { availableParallelism, cpus } from 'node:os';
import { promisify } from 'node:util';

export async function describeMachine(node) {
  const { stdout } = await promisify(execFile)(node, ['--version']).catch((error) => {
    throw new Error(`Cannot run ${node}: ${error.code}`);
  });
  const processor = cpus()[0]?.model.trim() ?? process.arch;
  return `Node ${stdout.trim()}, ${processor}, ${availableParallelism()} cores`;
}
