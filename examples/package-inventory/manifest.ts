import { readFile, stat } from 'node:fs/promises';

const MAX_BYTES = 10 * 1024 * 1024;

/** The licence of the package at `path`, or `undefined` if the manifest lacks a name or a version. */
export async function readLicense(path: string): Promise<string | undefined> {
  const { size } = await stat(path);
  if (size > MAX_BYTES) throw new Error(`larger than 10 MB (${size} bytes)`);
  const { name, version, license, licenses } = parse(decode(await readFile(path)));
  if (textOf(name) === '' || textOf(version) === '') return undefined;

  // The old forms are `license: { type }` and `licenses: [{ type }, …]`.
  const names = [license ?? licenses]
    .flat()
    .map((entry) => textOf((entry as { type?: unknown })?.type ?? entry));
  const text = names.filter((one) => one !== '').join(' OR ');
  if (text.includes('\uFFFD'))
    throw new Error(`the licence ${JSON.stringify(text)} is not valid UTF-8 or UTF-16`);
  return text || 'UNKNOWN';
}

function textOf(value: unknown): string {
  return typeof value === 'string' ? value.trim() : '';
}

/** JSON starts with an ASCII character, so a zero byte shows UTF-16 even with no byte-order mark. */
function decode(bytes: Buffer): string {
  const [first, second] = bytes;
  let encoding = 'utf-8';
  if ((first === 0xff && second === 0xfe) || second === 0) encoding = 'utf-16le';
  if ((first === 0xfe && second === 0xff) || first === 0) encoding = 'utf-16be';
  return new TextDecoder(encoding).decode(bytes);
}

function parse(text: string): Record<string, unknown> {
  let value: unknown;
  try {
    value = JSON.parse(text);
  } catch (error) {
    throw new Error(`not valid JSON: ${(error as Error).message}`, { cause: error });
  }
  if (typeof value !== 'object' || value === null || Array.isArray(value))
    throw new Error('not a JSON object');
  return value as Record<string, unknown>;
}
