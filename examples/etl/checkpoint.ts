import { open, readFile, rename } from 'node:fs/promises';

export type Kind = 'good' | 'bad';
export type Totals = Record<Kind, { rows: number; bytes: number }>;

/** The first `line` lines of the input are all out, and fill each file up to its `bytes`. */
export interface Checkpoint extends Totals {
  /** Tells one input, and one way of reading it, from another. */
  input: string;
  line: number;
}

export async function loadCheckpoint(path: string): Promise<Checkpoint | undefined> {
  let saved: Partial<Checkpoint> | null | undefined;
  try {
    saved = JSON.parse(await readFile(path, 'utf8')) as typeof saved;
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code === 'ENOENT') return undefined;
    if (!(error instanceof SyntaxError)) throw error;
  }
  const counts = [saved?.line, saved?.good?.rows, saved?.good?.bytes, saved?.bad?.rows, saved?.bad?.bytes];
  if (!counts.every(Number.isSafeInteger)) throw new Error(`${path} is not a checkpoint: use another folder`);
  return saved as Checkpoint;
}

/** By a rename, so that a crash leaves the old one or the new one, whole. */
export async function saveCheckpoint(path: string, checkpoint: Checkpoint): Promise<void> {
  const file = await open(`${path}.new`, 'w');
  try {
    await file.writeFile(JSON.stringify(checkpoint));
    await file.datasync();
  } finally {
    await file.close();
  }
  await rename(`${path}.new`, path);
}
