import { spawn } from 'node:child_process';
import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { onTestFinished } from 'vitest';

export const root = fileURLToPath(new URL('../..', import.meta.url));

/** Starts Node in the project's root, where `millrace` is the built package. */
export function startNode(args: string[]) {
  const child = spawn(process.execPath, args, { cwd: root });
  onTestFinished(() => void child.kill('SIGKILL'));
  const output = { stdout: '', stderr: '' };
  child.stdout.on('data', (data) => (output.stdout += data));
  child.stderr.on('data', (data) => (output.stderr += data));
  const exited = new Promise<{ code: number | null; stdout: string; stderr: string }>((resolve) =>
    child.on('close', (code) => resolve({ code, ...output })),
  );
  const printed = (pattern: RegExp) =>
    new Promise<RegExpMatchArray>((resolve, reject) => {
      const check = () => {
        const match = output.stdout.match(pattern);
        if (match) resolve(match);
      };
      check();
      child.stdout.on('data', check);
      void exited.then(() =>
        reject(new Error(`exited before ${pattern}:\n${output.stdout}${output.stderr}`)),
      );
    });
  return { child, exited, printed };
}

export const startExample = (name: string, ...args: string[]) =>
  startNode(['--import', 'tsx', `examples/${name}/main.ts`, ...args]);

export const runExample = (name: string, ...args: string[]) => startExample(name, ...args).exited;

export const runModule = (code: string, ...flags: string[]) =>
  startNode([...flags, '--input-type=module', '-e', code]).exited;

/** A folder with these files, removed when the test ends. */
export function folderWith(files: Record<string, string | Buffer>) {
  const folder = mkdtempSync(join(tmpdir(), 'millrace-'));
  onTestFinished(() => rmSync(folder, { recursive: true, force: true }));
  for (const [path, content] of Object.entries(files)) {
    mkdirSync(dirname(join(folder, path)), { recursive: true });
    writeFileSync(join(folder, path), content);
  }
  return folder;
}
