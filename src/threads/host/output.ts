// What a Node worker prints is passed to the main thread one chunk at a time. The chunks that are still waiting in the
// worker are lost if the worker is terminated or the process exits.
import { hostProcess } from '../../core/platform/host-globals.js';

const node = hostProcess();

export function hasPendingOutput(): boolean {
  return Boolean(node?.stdout?.writableLength || node?.stderr?.writableLength);
}

/** Resolves once the main thread has taken everything that has been printed so far. */
export async function flushOutput(): Promise<void> {
  for (const stream of [node?.stdout, node?.stderr]) {
    if (stream?.writableLength) await new Promise((resolve) => stream.write('', resolve));
  }
}
