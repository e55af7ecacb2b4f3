// What `millrace/threads` must do on every runtime. `check` gives the names of the checks that failed, with why.
import { controlOf } from 'millrace';
import { threadActor, threadPool, transfer } from 'millrace/threads';

function same(actual, expected) {
  const [a, b] = [JSON.stringify(actual), JSON.stringify(expected)];
  if (a !== b) throw new Error(`expected ${b}, got ${a}`);
}

const errorOf = (promise) =>
  promise.then(
    () => undefined,
    (error) => error,
  );
const numbers = Array.from({ length: 2000 }, (_, number) => number);

const CHECKS = {
  async 'calls in order'(ref) {
    const order = [];
    await Promise.all(
      numbers.map((n) => ref.echo(n % 3 === 0 ? new Set([n]) : { n }).then(() => order.push(n))),
    );
    same(order, numbers);
  },
  async errors(ref) {
    const { name, code, cause } = await errorOf(ref.fail());
    same([name, code, cause.message], ['RangeError', 'E_NO', 'because']);
    const results = await Promise.all(
      [1, () => {}, 3].map((value) => ref.echo(value).catch((error) => error.name)),
    );
    same(results, [1, 'DataCloneError', 3]);
  },
  async transfers(ref) {
    const bytes = new Uint8Array([4]);
    same([...(await ref.double(transfer(bytes, [bytes.buffer]))), bytes.length], [8, 0]);
  },
  async 'an abort frees the turn'(ref) {
    await ref.echo(0);
    same((await errorOf(controlOf(ref).with({ timeout: 50 }).untilAborted())).name, 'TimeoutError');
    same(await ref.echo(1), 1);
  },
  async 'a restart'(ref) {
    const { code, message } = await errorOf(ref.die());
    same(
      [code, /stray/.test(message), await ref.echo(1), controlOf(ref).stats().restarts],
      ['ERR_THREAD_DIED', true, 1, 1],
    );
  },
  async 'timers run during an endless call, and an abort ends it'(ref) {
    await Promise.all(numbers.map(() => ref.spin(0)));
    const [quick, endless] = [ref.spin(0), errorOf(ref.spin(Infinity))];
    await quick;
    for (let ticks = 0; ticks < 10; ticks++) await new Promise((resolve) => setTimeout(resolve, 5));
    same(controlOf(ref).stats().running, 1);
    await controlOf(ref).stop({ mode: 'abort' });
    same((await endless).name, 'StoppedError');
  },
  async 'a pool'(_, { spawn }) {
    const pool = threadPool(spawn, { threads: 2 });
    same(await Promise.all(numbers.map((n) => pool.echo(n))), numbers);
    await controlOf(pool).stop();
  },
  async 'a missing file'(_, { spawnMissing }) {
    same((await errorOf(threadActor(spawnMissing).echo(1))).code, 'ERR_THREAD_START');
  },
};

export async function check(workers) {
  const failed = [];
  for (const [name, run] of Object.entries(CHECKS)) {
    const ref = threadActor(workers.spawn);
    await run(ref, workers).catch((error) => failed.push(`${name}: ${error}`));
    await controlOf(ref).stop({ mode: 'abort' });
  }
  return failed;
}
