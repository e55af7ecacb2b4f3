import { workerData } from 'node:worker_threads';
import { host } from 'millrace/threads';
import { reach, Subject } from './subject.js';

const { start, gate, hosted, ...options } = workerData ?? {};

if (start === 'throws') throw new Error('bad import');
if (start === 'is stuck') new Subject().block(gate);
if (start !== 'ends') {
  host(async (context) => {
    const subject = new Subject(context, options);
    if (start === 'has a factory that throws') throw new Error('no database');
    if (start === 'has a slow factory') await subject.wait(gate);
    return subject;
  });
}
if (hosted) reach(hosted);
