import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { abortable } from 'millrace';

/**
 * Runs a command, and rejects if it fails. An abort kills the command, and rejects only once it has exited.
 * The `signal` option of `spawn` would not do, because it reports the abort while the child is still alive.
 */
export async function runChild(command: string, args: string[], signal: AbortSignal): Promise<void> {
  signal.throwIfAborted();
  // A command may start processes of its own. It gets a process group, so that we can kill them all. Windows has no groups.
  const hasGroup = process.platform !== 'win32';
  const child = spawn(command, args, { stdio: ['ignore', 'inherit', 'inherit'], detached: hasGroup });
  const exited = once(child, 'exit');
  try {
    const [code, killedBy] = await abortable(exited, signal);
    if (code !== 0) throw new Error(`${command} exited with ${code ?? killedBy}`);
  } finally {
    if (child.pid !== undefined && child.exitCode === null && child.signalCode === null) {
      process.kill(hasGroup ? -child.pid : child.pid, 'SIGKILL');
      await exited;
    }
  }
}
