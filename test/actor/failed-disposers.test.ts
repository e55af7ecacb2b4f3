// A scope, an actor and an ActorMap share their code for disposal, but they treat a failed disposer
// differently.
import { actor, ActorMap, controlOf, scope } from 'millrace';
import { describe, expect, it } from 'vitest';
import { flush, throws } from '../support/async.js';

const failing = (error: string) => ({ ping() {}, [Symbol.dispose]: throws(error) });

describe('when several disposers fail', () => {
  it('a scope rejects with the first error, and gives the others to onSuppressed', async () => {
    const suppressed: unknown[] = [];
    const result = scope(({ own }) => ['older', 'newer'].forEach((name) => own(failing(name))), {
      onSuppressed: (error) => suppressed.push(error),
    });
    await expect(result).rejects.toBe('newer');
    expect(suppressed).toEqual(['older']);
  });

  it("an actor's stop rejects with its object's error, and gives the others to onError", async () => {
    const errors: unknown[] = [];
    const ref = actor(({ own }) => (own(failing('older')), own(failing('newer')), failing('object')), {
      onError: (error) => errors.push(error),
    });
    await expect(controlOf(ref).stop()).rejects.toBe('object');
    expect(errors).toEqual(['newer', 'older']);
  });

  it("a map's stop rejects with the first key's error, and gives the others to onError", async () => {
    const errors: unknown[] = [];
    const map = new ActorMap(failing, { onError: (error) => errors.push(error) });
    await Promise.all([map.get('a').ping(), map.get('b').ping()]);
    await expect(map.stop()).rejects.toBe('a');
    expect(errors).toEqual(['b']);
  });
});

describe('when a caller stops a child whose disposer fails', () => {
  it('a scope that owns the child fails too', async () => {
    const result = scope(async ({ own }) => {
      await expect(controlOf(own(actor(failing('child')))).stop()).rejects.toBe('child');
      await flush();
    });
    await expect(result).rejects.toBe('child');
  });

  it('an actor that owns the child keeps running', async () => {
    const child = actor(failing('child'));
    const owner = actor(({ own }) => (own(child), {}));
    await expect(controlOf(child).stop()).rejects.toBe('child');
    await flush();
    expect(controlOf(owner).stats().state).toBe('running');
    await controlOf(owner).stop();
  });
});
