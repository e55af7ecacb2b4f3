// Disposes a value of the user's, through `Symbol.asyncDispose` or `Symbol.dispose`.
type MaybeDisposable = Partial<Disposable & AsyncDisposable> | null | undefined;

function disposerOf(value: unknown): (() => unknown) | undefined {
  const disposer =
    (value as MaybeDisposable)?.[Symbol.asyncDispose] ?? (value as MaybeDisposable)?.[Symbol.dispose];
  return typeof disposer === 'function' ? disposer : undefined;
}

export function isDisposable(value: unknown): boolean {
  return disposerOf(value) !== undefined;
}

/** Disposes `value` as `await using` would, or does nothing if it is not disposable. Any failure becomes a rejection. */
export async function dispose(value: unknown): Promise<void> {
  await disposerOf(value)?.call(value);
}
