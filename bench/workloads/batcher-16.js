import { batcher } from '../support/batcher.js';

// The callers fill every batch.
export default batcher(16);
