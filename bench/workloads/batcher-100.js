import { batcher } from '../support/batcher.js';

// The callers fill no batch, so each waits to see whether more will come.
export default batcher(100);
