import { ActiveObject, Channel, Semaphore } from '../millrace.js';
import { bytesEach } from '../support/memory.js';

const handler = (message) => message;

export default {
  title: 'Heap held by an idle object',
  unit: 'bytes',
  rounds: 1,
  nodeFlags: ['--expose-gc'],
  measure: (make) => bytesEach(make),
  entrants: {
    'millrace Channel': () => () => new Channel({ capacity: 1024 }),
    'millrace Semaphore': () => () => new Semaphore(8),
    'millrace ActiveObject': () => () => new ActiveObject(handler),
  },
};
