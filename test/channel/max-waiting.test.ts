// What is particular to channels. test/rules/overload.test.ts has what `maxWaiting` does on every class.
import { Broadcast, Channel, OverflowError, select, trySelect } from 'millrace';
import { describe, expect, it } from 'vitest';
import { listenersOn, range } from '../support/async.js';

describe('a Channel with maxWaiting', () => {
  it('counts the blocked senders, and not the buffered items', async () => {
    const jobs = new Channel<number>({ capacity: 2, maxWaiting: 1 });
    const accepted = range(3).map((job) => jobs.send(job));
    await expect(jobs.send(3)).rejects.toBeInstanceOf(OverflowError);
    expect(jobs.stats()).toMatchObject({ size: 2, senders: 1, refused: 1 });
    expect(await jobs.receiveMany(10)).toEqual([0, 1, 2]);
    await Promise.all(accepted);
  });

  it('lets any number of receivers wait', async () => {
    const jobs = new Channel<number>({ maxWaiting: 0 });
    const received = [jobs.receive(), jobs.receive(), select({ jobs })];
    for (const job of range(3)) await jobs.send(job);
    expect(await Promise.all(received)).toEqual([0, 1, { key: 'jobs', done: false, value: 2 }]);
  });

  it('does not count a failed trySend or trySelect as refused', () => {
    const jobs = new Channel<number>({ maxWaiting: 0 });
    expect([jobs.trySend(1), trySelect({ sent: jobs.onSend(1) })]).toEqual([false, undefined]);
    expect(jobs.stats().refused).toBe(0);
  });

  it('refuses nothing under a drop policy', async () => {
    const jobs = new Channel<number>({ overflow: 'drop-newest', maxWaiting: 0 });
    await jobs.send(1);
    expect(jobs.stats()).toMatchObject({ dropped: 1, refused: 0 });
  });
});

describe('a select with a send case', () => {
  it('counts as a blocked sender until another of its cases wins', async () => {
    const [jobs, quit] = [new Channel<number>({ maxWaiting: 1 }), new Channel<void>()];
    const selecting = select({ sent: jobs.onSend(1), quit });
    await expect(jobs.send(2)).rejects.toBeInstanceOf(OverflowError);
    quit.close();
    await selecting;
    const sending = jobs.send(3);
    expect(await jobs.receive()).toBe(3);
    await sending;
  });

  it('has no effect if it would have to wait on a channel that is at its limit', async () => {
    const { signal } = new AbortController();
    const [idle, roomy] = [new Channel(), new Channel({ maxWaiting: 5 })];
    const [first, second] = [new Channel({ maxWaiting: 0 }), new Channel({ maxWaiting: 0 })];
    const cases = { idle, roomy: roomy.onSend(1), first: first.onSend(1), second: second.onSend(1) };
    await expect(select(cases, { signal })).rejects.toBeInstanceOf(OverflowError);
    const stats = [idle, roomy, first, second].map((channel) => channel.stats());
    expect(stats.map(({ waiting }) => waiting)).toEqual([0, 0, 0, 0]);
    expect(stats.map(({ refused }) => refused)).toEqual([0, 0, 1, 0]);
    expect(listenersOn(signal)).toBe(0);
  });

  it('performs a ready case, though another channel is at its limit', async () => {
    const [full, free] = [new Channel({ maxWaiting: 0 }), new Channel({ capacity: 1 })];
    expect(await select({ full: full.onSend(1), free: free.onSend(1) })).toEqual({ key: 'free' });
    expect(full.stats().refused).toBe(0);
  });
});

it('Broadcast.subscribe refuses maxWaiting, and adds no subscriber', () => {
  const news = new Broadcast<string>();
  const subscribe = () => news.subscribe({ maxWaiting: 1 } as never);
  expect(subscribe).toThrow(TypeError);
  expect(subscribe).toThrow(/^maxWaiting /);
  expect(news.stats().subscribers).toBe(0);
});
