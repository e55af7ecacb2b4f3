// Keeps the growth benchmark complete. It reads the benchmark's tables, and times nothing.
import * as millrace from 'millrace';
import { expect, it } from 'vitest';
import { loadCases } from '../../bench/growth/cases.js';
import { exemptions } from '../../bench/growth/exemptions.js';
import { readSurface } from '../../bench/growth/surface.js';

const { exports, operations } = readSurface();
const cases = await loadCases();
const exempt: string[] = Object.values(exemptions).flat();

const standsFor = (exemption: string, name: string): boolean =>
  [name, name.split(/[.[]/)[0], name.replace(/^\w+/, '*')].includes(exemption);
const hasCase = (name: string, trial?: string): boolean =>
  cases.some((one) => one.operation === name && (trial === undefined || one.trial === trial));
const names: string[] = operations.map(({ name }) => name);
const due = operations.filter(({ name }) => !exempt.some((exemption) => standsFor(exemption, name)));

it('has a case in bench/growth/crowds, or a reason in exemptions.js, for every public operation', () => {
  expect(due.map(({ name }) => name).filter((name) => !hasCase(name))).toEqual([]);
});

it('has a case for cancellation and for timeout for every call that takes a signal and a timeout', () => {
  const waits = due.filter(({ waits }) => waits).map(({ name }) => name);
  expect(waits).toEqual(expect.arrayContaining(['Channel.send', 'KeyedLimiter.run', 'Scope.start', 'retry']));
  expect(waits.filter((name) => !hasCase(name, 'cancel') || !hasCase(name, 'timeOut'))).toEqual([]);
});

it('has no case for a private operation, and no unneeded exemption', () => {
  expect(cases.map(({ operation }) => operation).filter((name) => !names.includes(name))).toEqual([]);
  const needed = (exemption: string): boolean =>
    names.some((name) => standsFor(exemption, name) && !hasCase(name));
  expect(exempt.filter((exemption) => !needed(exemption))).toEqual([]);
});

it('finds every run-time export and method in the declarations', () => {
  expect(exports).toEqual(expect.arrayContaining(Object.keys(millrace)));
  const methods = Object.entries(millrace).flatMap(([name, value]) =>
    Object.getOwnPropertyNames(value.prototype ?? {})
      .filter((key) => key !== 'constructor' && !(value.prototype instanceof Error))
      .map((key) => `${name}.${key}`),
  );
  expect(methods.filter((name) => !names.includes(name))).toEqual([]);
});
