import { smoke } from '../smoke.js';
import { fakeTimers } from './sinon.js';

const frame = document.body.appendChild(document.createElement('iframe')).contentWindow;
// zone.js replaces Promise, and async functions go on giving the engine's.
const foreignRejection = globalThis.Zone
  ? async () => {
      throw 'foreign';
    }
  : () => frame.Promise.reject('foreign');

globalThis.run = () =>
  smoke({ origin: location.origin, collect: () => globalThis.gc(), foreignRejection, fakeTimers });
