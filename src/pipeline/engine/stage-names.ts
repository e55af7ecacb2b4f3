interface Named {
  readonly name: string;
}

/** Returns `wanted`, with the lowest free number after it if one of `others` has that name, as in `'map 2'`. */
export function uniqueName(wanted: string, others: readonly Named[]): string {
  const isTaken = (candidate: string): boolean => others.some(({ name }) => name === candidate);
  if (!isTaken(wanted)) return wanted;
  const taken = new Set(others.map(({ name }) => name));
  let number = 2;
  while (taken.has(`${wanted} ${number}`)) number++;
  return `${wanted} ${number}`;
}
