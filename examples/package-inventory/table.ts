import type { Inventory } from './inventory.js';

/** Spells out control characters, so that text from a file cannot move the cursor or break a row. */
export function printable(text: string): string {
  return text.replace(/\p{Cc}/gu, (char) => `\\x${char.charCodeAt(0).toString(16).padStart(2, '0')}`);
}

export function formatTable({ packages, licenses, failed }: Inventory): string {
  const row = (count: number | string, text: string): string =>
    `${String(count).padStart(8)}  ${printable(text)}`;
  const rows = Object.entries(licenses).sort(([, m], [, n]) => n - m);
  const lines = [
    row('Packages', 'Licence'),
    ...rows.map(([name, count]) => row(count, name)),
    row(packages, 'in all'),
  ];
  if (failed.length > 0) {
    lines.push('', `${failed.length} could not be read:`);
    for (const { path, reason } of failed) lines.push(printable(`  ${path}: ${reason}`));
  }
  return lines.join('\n');
}
