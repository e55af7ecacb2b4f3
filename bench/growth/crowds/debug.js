import { dump, enableDiagnostics } from '../../../dist/node/debug/index.js';
import { Mutex } from '../../millrace.js';
import { finishOne, held, occupied } from '../tasks.js';

export default [
  {
    of: 'waiters for a Mutex, with diagnostics on',
    make: () => ({ diagnostics: enableDiagnostics(), mutex: occupied(new Mutex()) }),
    size: ({ mutex }) => mutex.stats().waiting,
    drop: ({ diagnostics }) => diagnostics[Symbol.dispose](),
    waits: { 'Mutex.run': ({ mutex }, options) => mutex.run(held, options) },
    steps: { enableDiagnostics: () => enableDiagnostics()[Symbol.dispose]() },
    serves: { 'Mutex.run, finish one': finishOne },
    visits: { dump },
  },
];
