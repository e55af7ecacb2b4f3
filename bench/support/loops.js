/** Runs `loop(0)` to `loop(count - 1)` side by side. */
export const sideBySide = (count, loop) => Promise.all(Array.from({ length: count }, (_, id) => loop(id)));

/** The cheapest thing that `for await` can read `first`, `first + step` and so on from. */
export function bareIterator(first, end, step) {
  let next = first;
  return {
    [Symbol.asyncIterator]() {
      return this;
    },
    next() {
      const value = next;
      next += step;
      return Promise.resolve({ value, done: value >= end });
    },
  };
}

export function* numbers(count) {
  for (let i = 0; i < count; i++) yield i;
}
