export interface DecisionRecord {
  title: string | undefined;
  status: string | undefined;
}

/** Reads a record's title and status. It gives `undefined` for an empty file, and throws for one that is not text. */
export function parseRecord(bytes: Uint8Array): DecisionRecord | undefined {
  const text = decode(bytes).replace(/\r\n?/g, '\n');
  if (text.trim() === '') return undefined;

  // A comment in a code block looks like a heading.
  const prose = text.replace(/^(```|~~~)[^]*?^\1/gm, '');
  const [, frontMatter = '', body = prose] =
    /^\s*---[ \t]*\n([^]*?)\n---[ \t]*(?:\n|$)([^]*)/.exec(prose) ?? [];
  const field = (name: string, within: string): string | undefined =>
    new RegExp(`^[-*\\s]*${name}[*\\t ]*:[*\\t ]*["']?(\\S.*?)["'*\\t ]*$`, 'im').exec(within)?.[1];

  const heading = /^ {0,3}#[^\S\n]+(.+)|^(\S.*)\n=+[ \t]*$/m.exec(body);
  const section = /^ {0,3}#{2,}[^\S\n]*status:?[^\S\n]*\n\s*([^#\s].*)/im.exec(body);
  return {
    title: (heading?.[1] ?? heading?.[2] ?? field('title', frontMatter))?.trim(),
    status: (field('status', frontMatter) ?? section?.[1] ?? field('status', body))?.trim(),
  };
}

function decode(bytes: Uint8Array): string {
  // A record starts with an ASCII character, so a zero byte shows UTF-16 even with no byte-order mark.
  const little = bytes[0] === 0xff || bytes[1] === 0;
  const big = bytes[0] === 0xfe || bytes[0] === 0;
  try {
    const text = new TextDecoder(little ? 'utf-16le' : big ? 'utf-16be' : 'utf-8', { fatal: true }).decode(
      bytes,
    );
    if (!text.includes('\0')) return text;
  } catch {
    // Reported below, since guessing a code page could garble the title.
  }
  throw new Error('not UTF-8 or UTF-16 text: save it as UTF-8');
}
