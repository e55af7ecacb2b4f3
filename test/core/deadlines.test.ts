import { Channel, Mutex, TimeoutError } from 'millrace';
import { describe, expect, it, vi } from 'vitest';
import { Deadline } from '../../src/core/schedule/deadline.js';
import { internalWaiter, Waiter } from '../../src/core/wait/waiter.js';
import { flush, gate, microtasks, spendSlice, track, useFakeTime } from '../support/async.js';

const owner = { label: 'owner' };

useFakeTime();

describe('the stack of an error', () => {
  async function stackOf(call: Promise<unknown>, end: () => unknown) {
    async function awaitsTheCall() {
      await call;
    }
    const stack = awaitsTheCall().catch((error) => error.stack);
    await flush();
    end();
    return stack;
  }
  const passTime = () => vi.advanceTimersByTime(10);

  it('names the caller whose timeout passed', async () => {
    expect(await stackOf(new Channel().receive({ timeout: 10 }), passTime)).toContain('awaitsTheCall');
  });

  it('names the caller whose runTimeout passed', async () => {
    const call = new Mutex().run(() => gate().promise, { runTimeout: 10 });
    expect(await stackOf(call, passTime)).toContain('awaitsTheCall');
  });

  it("is unchanged when the error is a signal's reason, which other callers share", async () => {
    const controller = new AbortController();
    const reason = new TimeoutError('the request took too long');
    const { stack } = reason;
    const call = new Channel().receive({ signal: controller.signal });
    expect(await stackOf(call, () => controller.abort(reason))).toBe(stack);
  });
});

describe('a second deadline', () => {
  it('is cleared with the first deadline when the call ends', async () => {
    const held = gate();
    const call = new Mutex().run(() => held.promise, { timeout: 100, runTimeout: 50 });
    await flush();
    expect(vi.getTimerCount()).toBe(2);
    held.open();
    await call;
    expect(vi.getTimerCount()).toBe(0);
  });

  it('can be added to a wait with no options, which still yields when the time slice is used up', async () => {
    const waiter = new Waiter(owner, 'run', undefined);
    const call = track(waiter.wait());
    waiter.limitPhase('running', 50);
    spendSlice();
    waiter.grant('done');
    await microtasks(5);
    expect([call.status, vi.getTimerCount()]).toEqual(['pending', 0]);
    await flush();
    expect(call.value).toBe('done');
  });

  it('notifies an internal wait at once, even when the time slice is used up', async () => {
    const outcomes: unknown[] = [];
    const record = (outcome: unknown) => outcomes.push(outcome);
    internalWaiter(owner, 'run', undefined, record, record).limitPhase('running', 50);
    spendSlice();
    vi.advanceTimersByTime(50);
    expect(outcomes).toEqual([expect.any(TimeoutError)]);
    await flush();
  });
});

describe('a deadline of 0 ms that comes due when the time slice is used up', () => {
  it('expires only after the deferred callers have resumed', async () => {
    const order: string[] = [];
    spendSlice();
    void new Channel({ capacity: 1 }).send(1).then(() => order.push('caller'));
    new Deadline(0, () => order.push('deadline'));
    vi.advanceTimersByTime(0);
    await flush();
    expect(order).toEqual(['caller', 'deadline']);
  });

  it('can still be cancelled by a deferred caller', async () => {
    const expire = vi.fn();
    spendSlice();
    const deadline = new Deadline(0, expire);
    const sent = new Channel({ capacity: 1 }).send(1).then(() => deadline.cancel());
    vi.advanceTimersByTime(0);
    await Promise.all([sent, flush()]);
    expect(expire).not.toHaveBeenCalled();
  });
});
