// The order in which stages take their steps, and when a port makes a stage ready.
import { describe, expect, it, vi } from 'vitest';
import { ReadyQueue } from '../../src/pipeline/engine/ready-queue.js';
import { Port } from '../../src/pipeline/engine/port.js';

function due(readyQueue: ReadyQueue) {
  const places: number[] = [];
  while (readyQueue.first >= 0) places.push(readyQueue.shift());
  return places;
}

it.each([
  [[], []],
  [[2, 2], [2]],
  [
    [0, 1, 2, 3],
    [3, 2, 1, 0],
  ],
  [
    [4, 3, 2, 0, 1],
    [4, 3, 2, 1, 0],
  ],
  [
    [3, 1, 2, 1, 0, 2, 0],
    [3, 2, 1, 0],
  ],
])('steps each ready stage once, starting with the furthest from the source: %j', (added, expected) => {
  const readyQueue = new ReadyQueue();
  for (const place of added) readyQueue.add(place);
  expect(due(readyQueue)).toEqual(expected);
});

describe('a port', () => {
  function between() {
    const readyQueue = new ReadyQueue();
    return { readyQueue, port: Object.assign(new Port(readyQueue, 0), { consumer: 1 }) };
  }

  it('accepts an item only while the consumer wants an item', () => {
    const { port } = between();
    expect(port.accepts()).toBe(false);
    port.want(true);
    expect(port.accepts()).toBe(true);
    port.close();
    expect(port.accepts()).toBe(false);
  });

  it('schedules a refused producer once, when there is room', () => {
    const { readyQueue, port } = between();
    const dueAfter = (room: boolean) => (port.want(room), due(readyQueue));
    expect(dueAfter(true)).toEqual([]);
    port.accepts();
    expect([dueAfter(true), dueAfter(false)]).toEqual([[], []]);
    port.accepts();
    expect([dueAfter(false), dueAfter(true), dueAfter(true)]).toEqual([[], [0], []]);
  });

  it('passes an item directly to a receiver, without scheduling a step', () => {
    const { readyQueue, port } = between();
    const receive = vi.fn();
    port.receiver = { receive };
    port.hand('item', undefined);
    expect([receive.mock.calls, port.count, due(readyQueue)]).toEqual([[['item', undefined]], 1, []]);
  });
});
