import { sleep } from 'millrace';
import { host, transfer } from 'millrace/threads';

host((context) => ({
  echo: (value) => value,
  double: (bytes) => transfer(bytes.fill(2 * bytes[0]), [bytes.buffer]),
  fail() {
    throw Object.assign(new RangeError('no', { cause: new Error('because') }), { code: 'E_NO' });
  },
  untilAborted: () => sleep(Infinity, context.call),
  spin(ms) {
    for (const end = performance.now() + ms; performance.now() < end;);
  },
  async die() {
    setTimeout(() => {
      throw new Error('stray');
    });
    await sleep(Infinity, context);
  },
}));
