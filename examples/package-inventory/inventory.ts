import { readdir } from 'node:fs/promises';
import { join } from 'node:path';
import { ActiveObject, pipeline, type PipelineStats } from 'millrace';
import { readLicense } from './manifest.js';

export interface Problem {
  path: string;
  reason: string;
}

export interface Inventory {
  packages: number;
  licenses: Record<string, number>;
  failed: Problem[];
}

/** Yields the path of each package.json. A symlink is neither a file nor a directory here, so none is followed. */
export async function* findManifests(
  folder: string,
  onError: (error: unknown, path: string) => Promise<void>,
  signal?: AbortSignal,
): AsyncGenerator<string> {
  const folders = [folder];
  for (let path = folders.pop(); path !== undefined && !signal?.aborted; path = folders.pop()) {
    const entries = await readdir(path, { withFileTypes: true }).catch((error) => onError(error, path));
    for (const entry of entries ?? []) {
      if (entry.isDirectory()) folders.push(join(path, entry.name));
      else if (entry.isFile() && entry.name === 'package.json') yield join(path, entry.name);
    }
  }
}

/** Tallies the packages under `folder`. After an abort it gives what it has counted so far. */
export async function takeInventory(
  folder: string,
  signal: AbortSignal,
  onProgress: (stats: PipelineStats) => void,
): Promise<Inventory> {
  // A Map, because a licence may be called "__proto__".
  const licenses = new Map<string, number>();
  const failed: Problem[] = [];
  let packages = 0;

  // Only this actor changes the tally, one message at a time.
  const tally = new ActiveObject((message: string | Problem) => {
    if (typeof message !== 'string') return void failed.push(message);
    packages++;
    licenses.set(message, (licenses.get(message) ?? 0) + 1);
  });
  const skip = async (error: unknown, path: string): Promise<void> => {
    if (!signal.aborted) await tally.tell({ path, reason: (error as Error).message });
  };

  try {
    await pipeline(findManifests(folder, skip, signal), {
      signal,
      onProgress,
    })
      .map(readLicense, { name: 'read', concurrency: 16, ordered: false, onError: skip })
      .filter((license) => license !== undefined)
      .forEach((license) => tally.tell(license), { name: 'tally' });
  } catch (error) {
    if (error !== signal.reason) throw error;
  } finally {
    await tally.stop();
  }

  const byCount = [...licenses].sort(([a, m], [b, n]) => n - m || (a < b ? -1 : 1));
  failed.sort((a, b) => (a.path < b.path ? -1 : 1));
  return { packages, licenses: Object.fromEntries(byCount), failed };
}
