import { runInNewContext } from 'node:vm';
import { transfer } from 'millrace/threads';
import { expect, it } from 'vitest';
import { startThreads } from '../support/threads.js';

it('transfers a buffer only with the call that it was marked for', async () => {
  const { ref, control } = startThreads();
  const bytes = new Uint8Array(2);
  const refused = control.with({ signal: AbortSignal.abort('why') });
  await expect(refused.echo(transfer(bytes, [bytes.buffer]))).rejects.toBe('why');
  await ref.echo(bytes);
  expect(bytes.length).toBe(2);
  const results = await Promise.all([ref.echo(bytes), ref.echo(transfer(bytes, [bytes.buffer]))]);
  expect([...results, bytes].map(({ length }) => length)).toEqual([2, 2, 0]);
});

it("refuses another realm's buffer that has already been transferred", async () => {
  const { ref } = startThreads();
  const buffer = runInNewContext('new ArrayBuffer(2)');
  await ref.note(transfer(buffer, [buffer]));
  await expect(ref.note(transfer(buffer, [buffer]))).rejects.toMatchObject({ name: 'DataCloneError' });
});

it('fails only the call whose result is too deep for the main thread to read', async () => {
  const { ref, workers } = startThreads({}, { resourceLimits: { stackSizeMb: 16 } });
  const results = await Promise.allSettled([ref.note(1), ref.make('deep'), ref.echo(new Set()), ref.notes()]);
  expect(results.slice(1)).toMatchObject([
    { reason: { name: 'DataCloneError' } },
    { value: new Set() },
    { value: [1] },
  ]);
  expect(workers).toHaveLength(1);
});

it("does not call an array's toJSON, just as structuredClone does not", async () => {
  expect(await startThreads().ref.make('list with toJSON')).toEqual([1]);
});

it('fails a concurrent method that gives a generator', async () => {
  const { ref } = startThreads({ concurrent: ['make'] });
  await expect(ref.make('generator')).rejects.toMatchObject({ name: 'DataCloneError' });
});

it("keeps an error's class and other fields when one field cannot be read", async () => {
  const { pack, unpack } = await import('../../src/threads/wire/errors.js');
  const error = Object.defineProperty(new EvalError('bad'), 'body', {
    enumerable: true,
    get: () => expect.unreachable(),
  });
  expect(unpack(pack(error))).toStrictEqual(new EvalError('bad'));
});
