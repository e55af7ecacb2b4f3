// The stack of an error from a `close` or a timer names the async functions that were waiting.
import { Channel, ChannelClosedError, StoppedError } from 'millrace';
import { expect, it } from 'vitest';
import { rejectTraced, trace } from '../../src/core/wait/async-stack.js';

const namesIn = ({ stack }: Error) => stack!.match(/(?<=\n {4}at async )\w+Caller\b/g) ?? [];
const failWith = (error: unknown) => new Promise((resolve, reject) => rejectTraced(error, resolve, reject));

async function innerCaller(wait: () => Promise<unknown>) {
  await wait();
}

async function outerCaller(wait: () => Promise<unknown>): Promise<any> {
  try {
    return await innerCaller(wait);
  } catch (error) {
    return error;
  }
}

it('a wait that a close fails has a line for each function that awaited it', async () => {
  const channel = new Channel();
  const outcome = outerCaller(() => channel.receive());
  channel.close();
  const error = await outcome;
  expect(error).toBeInstanceOf(ChannelClosedError);
  expect(namesIn(error)).toEqual(['innerCaller', 'outerCaller']);
});

it('an error keeps its original stack, and only whole frames are appended', async () => {
  const error = Object.assign(new StoppedError(), { stack: 'StoppedError: why' });
  await outerCaller(() => failWith(error));
  expect(error.stack).toMatch(/^StoppedError: why(\n {4}at async .*(\)|:\d+)){2,}$/);
});

it('an error that many waits share gets the frames of the first wait only', async () => {
  const error = new StoppedError();
  await outerCaller(() => failWith(error));
  await (async function laterCaller() {
    await outerCaller(() => failWith(error));
  })();
  expect(namesIn(error)).toEqual(['innerCaller', 'outerCaller']);
});

it('an error whose first rejection nobody awaits gets the frames of a later wait', async () => {
  const error = new StoppedError();
  await new Promise((resolve) => rejectTraced(error, () => {}, resolve));
  expect(namesIn(error)).toEqual([]);
  await outerCaller(() => failWith(error));
  expect(namesIn(error)).toEqual(['innerCaller', 'outerCaller']);
});

it('a frame that is already in the stack is not repeated', async () => {
  const error = await outerCaller(async () => {
    await Promise.resolve();
    const made = new StoppedError();
    trace(made);
    throw made;
  });
  expect(namesIn(error)).toEqual(['innerCaller', 'outerCaller']);
});

it("a user's error is not changed", async () => {
  const error = new Error('theirs');
  const { stack } = error;
  expect(await outerCaller(() => failWith(error))).toBe(error);
  expect(error.stack).toBe(stack);
});
