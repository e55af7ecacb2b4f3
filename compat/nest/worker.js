import { host } from 'millrace/threads';
import { Greeter } from './greeter.js';

host(() => new Greeter());
