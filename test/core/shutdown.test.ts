import { AsyncLocalStorage } from 'node:async_hooks';
import { TaskQueue } from 'millrace';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { Completion } from '../../src/core/wait/completion.js';
import { Shutdown } from '../../src/core/run/shutdown.js';
import { unhandledDuring } from '../support/async.js';
import { failureOf } from '../support/explore.js';

function newShutdown() {
  const released = vi.fn();
  return { shutdown: new Shutdown({ label: 'owner', drain() {}, abort() {}, released }), released };
}

it('keeps the async context of an abort for the cleanup', () => {
  const storage = new AsyncLocalStorage<string>();
  onTestFinished(() => storage.disable());
  const { shutdown } = newShutdown();
  storage.run('stopper', () => shutdown.abort());
  expect(shutdown.stopper?.runInAsyncScope(() => storage.getStore(), undefined)).toBe('stopper');
});

it('leaves a failed cleanup unhandled when nobody awaits the stop', async () => {
  const { shutdown } = newShutdown();
  const unhandled = await unhandledDuring(() => {
    void shutdown.stop(undefined);
    shutdown.finish({ error: 'cleanup failed' });
  });
  expect(unhandled).toEqual(['cleanup failed']);
});

it("is named in the timeline of explore's failure, whether it stops at once or is refused", async () => {
  const { message } = await failureOf(
    async () => {
      await new TaskQueue({ name: 'idle' }).stop();
      await new TaskQueue({ name: 'refusing' }).stop({ gracePeriod: -1 });
    },
    { runs: 1 },
  );
  expect(message).toContain('stop on "idle"');
  expect(message).toContain('stop on "refusing"');
});

describe('a hold on the cleanup', () => {
  it('is released by a wait for completion only once the parent is overdue', () => {
    const { shutdown, released } = newShutdown();
    shutdown.abort(true);
    shutdown.watch();
    expect(released).not.toHaveBeenCalled();
    shutdown.markOverdue();
    expect(released).toHaveBeenCalledOnce();
  });

  it('is released once, however many stops follow', () => {
    const { shutdown, released } = newShutdown();
    shutdown.abort(true);
    void shutdown.stop(undefined);
    void shutdown.stop(undefined);
    expect(released).toHaveBeenCalledOnce();
  });
});

it('completion keeps the first outcome, though its promise is first read after a second outcome', async () => {
  const completion = new Completion();
  completion.settle({ error: 'first' });
  completion.settle(undefined);
  await expect(completion.promise).rejects.toBe('first');
});
