// Checksums stay within 32 bits, so that keeping one allocates nothing.

/** Changes when an item is lost, repeated, altered or out of order. */
export const inOrder = (sum, item) => (Math.imul(sum, 31) + item + 1) | 0;

/** For items whose order is free. Not linear, so that two errors do not cancel out. */
export const anyOrder = (sum, item) => (sum + Math.imul(item + 1, item + 40_503)) | 0;

/** The checksum that a run of `count` items must give. */
export function checksumOf(fold, itemAt = (i) => i) {
  return (count) => {
    let sum = 0;
    for (let i = 0; i < count; i++) sum = fold(sum, itemAt(i));
    return sum;
  };
}

/** Joins the checksums of loops that ran side by side. */
export const total = (sums) => sums.reduce((a, b) => (a + b) | 0, 0);
