import { keyedLock } from '../support/keyed-lock.js';

// Nearly every call waits for its key.
export default keyedLock(8);
