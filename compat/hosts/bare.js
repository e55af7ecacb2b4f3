import { smoke } from '../smoke.js';

globalThis.run = smoke;
