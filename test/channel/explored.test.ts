import { Broadcast, Channel, select } from 'millrace';
import { explore, exploreAll } from 'millrace/testing';
import { expect, it } from 'vitest';
import { microtasks, throws, track } from '../support/async.js';

const aborted = { signal: AbortSignal.abort('stop') };

function holding(...items: number[]) {
  const channel = new Channel<number>({ name: 'a', capacity: 2 });
  for (const item of items) channel.trySend(item);
  return channel;
}

function closed(error?: unknown) {
  const channel = holding();
  channel.close(error);
  return channel;
}

function nextThenSend(channel = holding()) {
  const next = channel.values().next();
  channel.trySend(1);
  return next;
}

/** The calls that resume in the timeline of a scenario that fails. */
async function resumedIn(scenario: () => Promise<unknown>) {
  const failure = await explore(scenario, { seed: 1 }).catch((error) => error);
  return failure.message.match(/(?<=\d\. ).*(?= resumes)/g);
}

it.each<[string, string, () => Promise<unknown>]>([
  ['send on "a"', 'there is room', () => holding().send(1)],
  ['send on "a"', 'it is refused', () => holding().send(1, aborted)],
  ['send on "a"', 'the channel is closed', () => closed().send(1)],
  ['receive on "a"', 'an item is ready', () => holding(1).receive()],
  ['receive on "a"', 'it is refused', () => holding(1).receive(aborted)],
  ['receiveMany on "a"', 'an item is ready', () => holding(1).receiveMany(2)],
  ['receiveMany on "a"', 'it is refused', () => holding(1).receiveMany(2, aborted)],
  ['receive on "a"', 'an iterator has an item ready', () => holding(1).values().next()],
  ['receive on "a"', 'an iterator waits', () => nextThenSend()],
  ['receive on "a"', 'an iterator is aborted', () => holding(1).values(aborted).next()],
  ['receive on "a"', 'an iterator ends', () => closed().values().next()],
  ['receive on "a"', 'an iterator fails', () => closed('why').values().next()],
  ['publish on Broadcast', 'there is room', () => new Broadcast().publish(1)],
  ['publish on Broadcast', 'it is refused', () => new Broadcast().publish(1, aborted)],
  ['select', 'a case is ready', () => select({ a: holding(1) })],
  ['select', 'it is refused', () => select({ a: holding(1) }, aborted)],
  ['select', 'it may not wait', () => select({ a: holding() }, { timeout: 0 })],
])("names %s in explore's timeline when %s", async (name, _, call) => {
  expect(await resumedIn(() => call().finally(throws(new Error('planted'))))).toEqual([name]);
});

it("names select in explore's timeline when the select is deferred", async () => {
  const resumed = await resumedIn(async () => {
    const won = select({ a: holding(1) });
    const state = track(won);
    await microtasks(10);
    const { status } = state;
    await won;
    expect(status).toBe('resolved');
  });
  expect(resumed).toEqual(['select']);
});

it('resumes a select before a later receive on the channel that won, under every schedule', async () => {
  const orders = new Set<string>();
  const { schedules } = await exploreAll(async () => {
    const ready = holding(1, 2);
    const order: string[] = [];
    await Promise.all([
      select({ idle: holding(), ready }).then(() => order.push('select')),
      ready.receive().then(() => order.push('receive')),
    ]);
    orders.add(order.join());
  });
  expect(schedules).toBeGreaterThan(1);
  expect([...orders]).toEqual(['select,receive']);
});
