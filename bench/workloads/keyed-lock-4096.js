import { keyedLock } from '../support/keyed-lock.js';

// Nearly every call finds its key free, so the key is made and forgotten each time.
export default keyedLock(4096);
