import { describe, expect, it } from 'vitest';
import { Heap } from '../../src/core/collections/heap.js';
import { List } from '../../src/core/collections/list.js';
import { Ring } from '../../src/core/collections/ring.js';
import { isReleased, range } from '../support/async.js';

describe('Ring', () => {
  it.each(range(9))('keeps order when it grows with its head at %i', (offset) => {
    const ring = new Ring<number>();
    for (const _ of range(offset)) {
      ring.push(-1);
      ring.shift();
    }
    for (const item of range(100)) ring.push(item);
    expect([ring.size, ring.at(0), ring.at(99)]).toEqual([100, 0, 99]);
    expect(ring.drain()).toEqual(range(100));
    expect(ring.size).toBe(0);
  });

  it('keeps working after shrinking from a large size', () => {
    const ring = new Ring<number>();
    for (const count of [5001, 3, 5001]) {
      for (const item of range(count)) ring.push(item);
      expect(ring.drain()).toEqual(range(count));
    }
  });

  it('does not retain an item that was shifted', async () => {
    const ring = new Ring<object>();
    expect(await isReleased((item) => (ring.push(item), void ring.shift()))).toBe(true);
  });
});

describe('List', () => {
  it.each([
    [0, 1, 2],
    [0, 2, 1],
    [1, 0, 2],
    [1, 2, 0],
    [2, 0, 1],
    [2, 1, 0],
  ])('stays linked both ways when nodes are removed in the order %i, %i, %i', (...order) => {
    const list = new List<any>();
    const nodes = range(3).map((id) => ({ id, previous: undefined, next: undefined }));
    for (const node of nodes) list.push(node);
    const walk = (node, way) => (node ? [node.id, ...walk(node[way], way)] : []);
    let left = range(3);
    for (const id of order) {
      list.remove(nodes[id]);
      left = left.filter((other) => other !== id);
      expect([walk(list.first, 'next'), walk(list.last, 'previous').reverse(), list.size]).toEqual([
        left,
        left,
        left.length,
      ]);
      expect(nodes[id]).toEqual({ id, previous: undefined, next: undefined });
    }
  });
});

it('a Heap gives the remaining nodes in order after any nodes are removed', () => {
  const heap = new Heap<{ place: number; rank: number }>((a, b) => a.rank < b.rank);
  const nodes = range(500).map((index) => ({ place: -1, rank: (index * 7919) % 251 }));
  for (const node of nodes) heap.push(node);
  for (const _ of range(2)) for (const node of nodes.filter((_, index) => index % 3 === 0)) heap.remove(node);
  const order = range(heap.size).map(() => {
    const first = heap.first!;
    heap.remove(first);
    return first.rank;
  });
  const rest = nodes.filter((_, index) => index % 3 !== 0).map(({ rank }) => rank);
  expect(order).toEqual(rest.sort((a, b) => a - b));
});
