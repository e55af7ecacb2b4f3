import { host } from 'millrace/threads';
import { Parser } from './parser.js';

host(() => new Parser());
