import { costsAtMost } from '../harness/targets.js';
import actor from './actor.js';

const loadDebug = () => import('../../dist/node/debug/index.js');

export default {
  title: 'The actor workload beside millrace/debug',
  checksum: actor.checksum,
  entrants: {
    millrace: () => actor.entrants.millrace(),
    async 'millrace, diagnostics off'() {
      (await loadDebug()).enableDiagnostics()[Symbol.dispose]();
      return actor.entrants.millrace();
    },
    async 'millrace, diagnostics on'() {
      (await loadDebug()).enableDiagnostics();
      return actor.entrants.millrace();
    },
  },
  // The same code runs in both, so this much is the noise between two processes.
  targets: [costsAtMost('millrace, diagnostics off', 1.1, 'millrace')],
};
