import { runInThisContext } from 'node:vm';
import { pipeline } from 'millrace';
import { describe, expect, it } from 'vitest';

describe("a call's context", () => {
  // The function is built from text, because the compiler would otherwise change how it is written.
  const compile = (text: string) => runInThisContext(`(${text})`);

  it.each([
    '(item, context) => context.index',
    '(item,context)=>context.index',
    'async(item,{index})=>index',
    '(...all) => all[1].index',
    '(item, context = {}) => context.index',
    '([item],{index})=>index',
    '({ length }, { index }) => index',
    '(item, context) => item.map((part) => context.index)[0]',
    'function (item) { return item.map(part => arguments[1].index)[0]; }',
  ])('reaches %s', async (text) => {
    expect(
      await pipeline([['a'], ['b']])
        .map(compile(text))
        .toArray(),
    ).toEqual([0, 1]);
  });
});

describe('the retry option', () => {
  const map = (retry) => () => pipeline([]).map(String, { retry });

  it.each([
    ['rateLimiter', 'stage'],
    ['timeout', 'stage'],
    ['signal', 'pipeline'],
  ])('refuses %s, which belongs to the %s', (name, owner) => {
    expect(map({ [name]: 1 })).toThrow(
      new TypeError(`retry.${name} has no effect here: give ${name} to the ${owner}`),
    );
  });

  it.each([null, 3])('refuses %s in place of an object', (retry) => {
    expect(map(retry)).toThrow(
      new TypeError(`retry must be an object such as { attempts: 3 }, got ${retry}`),
    );
  });
});
