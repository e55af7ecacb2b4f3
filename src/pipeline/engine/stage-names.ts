export interface Named {
  readonly name: string;
  /** The name before it was made unique. */
  readonly wantedName?: string;
}

/** Returns `wanted`, with the lowest free number after it if one of `others` has that name, as in `'map 2'`. */
export function uniqueName(wanted: string, others: readonly Named[]): string {
  // Each stage that wanted this name took the lowest number that was free, so the search can start after that many.
  let number = 1;
  for (const { wantedName } of others) if (wantedName === wanted) number++;
  for (; ; number++) {
    const candidate = number === 1 ? wanted : `${wanted} ${number}`;
    if (!others.some(({ name }) => name === candidate)) return candidate;
  }
}
