import { TaskQueue } from '../../millrace.js';
import { jump } from '../clock.js';
import { INTERVAL, roomy, spent } from '../limiters.js';
import { readers, stops, waiting } from '../operations.js';
import { finishOne, held, nothing, occupied } from '../tasks.js';

const clear = { 'TaskQueue.clear': (queue) => queue.clear() };

export default [
  {
    of: 'tasks that wait for a slot',
    make: () => occupied(new TaskQueue()),
    size: waiting,
    waits: { 'TaskQueue.run': (queue, options, id) => queue.run(held, { priority: id % 7, ...options }) },
    reads: readers('TaskQueue', 'concurrency', 'completion'),
    serves: {
      'TaskQueue.run, finish one': finishOne,
    },
    sweeps: { ...clear, ...stops('TaskQueue') },
  },
  {
    of: 'tasks that wait for room',
    make: () => occupied(new TaskQueue({ capacity: 0 })),
    waits: { 'TaskQueue.enqueue': (queue, options) => queue.enqueue(held, options) },
    serves: { 'TaskQueue.enqueue, admit one': finishOne },
    sweeps: clear,
  },
  {
    of: 'running tasks',
    make: () => new TaskQueue({ concurrency: Infinity }),
    waits: { 'TaskQueue.run': (queue, options) => queue.run(held, options) },
    serves: { 'TaskQueue.run, finish one': finishOne },
  },
  {
    of: 'callers of idle',
    make: () => occupied(new TaskQueue()),
    waits: { 'TaskQueue.idle': (queue, options) => queue.idle(options) },
    sweeps: { 'TaskQueue.idle, serve all': finishOne },
  },
  {
    of: 'tasks that give the same rateLimiter',
    make: () => Object.assign(new TaskQueue(), { rateLimiter: spent() }),
    waits: {
      'TaskQueue.run': (queue, options) => queue.run(nothing, { rateLimiter: queue.rateLimiter, ...options }),
    },
    steps: { 'TaskQueue.run, pass them': (queue) => queue.run(nothing) },
    serves: { 'TaskQueue.run, one comes due': () => jump(INTERVAL) },
    sweeps: clear,
  },
  {
    of: 'tasks that each give their own rateLimiter',
    make: () => Object.assign(new TaskQueue({ rateLimiter: roomy() }), { own: [] }),
    waits: {
      'TaskQueue.run': (queue, options, id) =>
        queue.run(nothing, { rateLimiter: (queue.own[id] = spent()), ...options }),
    },
    steps: { 'TaskQueue.run, pass them': (queue) => queue.run(nothing) },
    serves: { 'TaskQueue.run, one comes due': ({ own }, id) => own[id].refund(1) },
    sweeps: { ...clear, 'TaskQueue.run, all come due': () => jump(INTERVAL) },
  },
];
