// Checks the order in which a TaskQueue starts its tasks. A TaskQueue and a real PQueue are given the same random
// calls, and must start the same tasks after each call.
import { deepStrictEqual as same } from 'node:assert';
import * as fc from 'fast-check';
import { PauseTokenSource, TaskQueue } from 'millrace';
import PQueue from 'p-queue';
import { test } from 'vitest';
import { flush, gate, track, useFakeTime } from '../../test/support/async.js';
import { command, type CommandOf } from '../support/model-runner.js';
import { settings } from '../support/settings.js';

useFakeTime();

const concurrencies = fc.integer({ min: 1, max: 3 });
const priorities = fc.integer({ min: -2, max: 2 });
const commands = [
  command(40, 'add', { method: fc.constantFrom('run', 'enqueue'), priority: priorities }),
  command(20, 'finish', { which: fc.nat() }),
  command(8, 'cancel', { which: fc.nat() }),
  // Enough callers come and go to make the TaskQueue rebuild its PriorityQueue.
  command(2, 'churn', { priority: priorities }),
  command(6, 'setPriority', { which: fc.nat(), priority: priorities }),
  command(4, 'resize', { concurrency: concurrencies }),
  command(4, 'pause'),
  command(6, 'resume'),
  command(1, 'clear'),
];
type Command = CommandOf<typeof commands>;

/** What the two queues have in common. */
interface Queue {
  add(method: 'run' | 'enqueue', task: () => Promise<unknown>, options: AddOptions): Promise<unknown>;
  pause(): unknown;
  resume(): unknown;
  controls: { concurrency: number; clear(): void; setPriority(id: string, priority: number): unknown };
}
type AddOptions = { id: string; priority: number; signal: AbortSignal };

function taskQueue(concurrency: number, capacity: number): Queue {
  const source = new PauseTokenSource();
  const queue = new TaskQueue({ concurrency, capacity, pause: source.token });
  return {
    add: (method, task, options) => queue[method](task, options),
    pause: () => track(source.pause()),
    resume: () => source.resume(),
    controls: queue,
  };
}

function pQueue(concurrency: number): Queue {
  const queue = new PQueue({ concurrency });
  return {
    add: (_, task, options) => queue.add(task, options),
    pause: () => queue.pause(),
    resume: () => queue.start(),
    controls: queue,
  };
}

/** Runs `steps`, and returns the ids of the tasks that started after each step. */
async function startOrderOf(queue: Queue, steps: Command[]): Promise<string[][]> {
  const starts: string[][] = [];
  const waiting = new Map<string, AbortController>();
  const running: (() => void)[] = [];
  let count = 0;

  function add(method: 'run' | 'enqueue', priority: number): string {
    const id = `${count++}`;
    const controller = new AbortController();
    waiting.set(id, controller);
    const task = () => {
      const { promise, open } = gate();
      waiting.delete(id);
      running.push(open);
      starts.at(-1)!.push(id);
      return promise;
    };
    track(queue.add(method, task, { id, priority, signal: controller.signal }));
    return id;
  }

  // Only waiting tasks are cancelled. A PQueue frees the slot of a running task at its abort, and a TaskQueue does not.
  function cancel(id: string): void {
    waiting.get(id)?.abort('cancelled');
    waiting.delete(id);
  }

  const pickWaiting = (which: number) => [...waiting.keys()][which % waiting.size]!;

  function apply(step: Command): unknown {
    switch (step.kind) {
      case 'add':
        return add(step.method, step.priority);
      case 'finish':
        return running.length > 0 && running.splice(step.which % running.length, 1)[0]!();
      case 'cancel':
        return waiting.size > 0 && cancel(pickWaiting(step.which));
      case 'churn':
        return Array.from({ length: 50 }, () => add('run', step.priority)).forEach(cancel);
      case 'setPriority': {
        // The order among equal priorities after `setPriority` is unspecified, so the new priority equals no other.
        const priority = step.priority + 1 / (starts.length + 1);
        return waiting.size > 0 && queue.controls.setPriority(pickWaiting(step.which), priority);
      }
      case 'resize':
        return (queue.controls.concurrency = step.concurrency);
      case 'pause':
        return queue.pause();
      case 'resume':
        return queue.resume();
      case 'clear':
        waiting.clear();
        return queue.controls.clear();
    }
  }

  async function take(step: Command): Promise<void> {
    starts.push([]);
    apply(step);
    await flush();
  }

  for (const step of steps) await take(step);
  await take({ kind: 'resume' });
  while (running.length > 0) await take({ kind: 'finish', which: 0 });
  same(waiting.size, 0, 'a task never started');
  return starts;
}

test('a TaskQueue starts its tasks in the same order as a PQueue', () =>
  fc.assert(
    fc.asyncProperty(
      concurrencies,
      fc.constantFrom(0, 2, Infinity),
      fc.array(fc.oneof(...commands), { maxLength: 60, size: 'max' }),
      async (concurrency, capacity, steps) => {
        same(
          await startOrderOf(taskQueue(concurrency, capacity), steps),
          await startOrderOf(pQueue(concurrency), steps),
        );
      },
    ),
    settings,
  ));
