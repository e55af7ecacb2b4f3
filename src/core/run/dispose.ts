type MaybeDisposable = Partial<Disposable & AsyncDisposable> | null | undefined;

function disposerOf(value: unknown): (() => unknown) | undefined {
  const disposer =
    (value as MaybeDisposable)?.[Symbol.asyncDispose] ?? (value as MaybeDisposable)?.[Symbol.dispose];
  return typeof disposer === 'function' ? disposer : undefined;
}

export function isDisposable(value: unknown): boolean {
  return disposerOf(value) !== undefined;
}

/** Disposes `value` as `await using` would, if it is disposable. */
export async function dispose(value: unknown): Promise<void> {
  await disposerOf(value)?.call(value);
}
