import { check } from './checks.js';

globalThis.run = () =>
  check({
    spawn: () => new Worker(new URL('./worker.js', import.meta.url), { type: 'module' }),
    spawnMissing: () => new Worker('/missing.js', { type: 'module' }),
  });
