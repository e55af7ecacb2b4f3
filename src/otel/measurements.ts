// Turns the result of `stats()` into measurements, each with its instrument and in that instrument's unit.
import type { Attributes } from '@opentelemetry/api';
import { type Instrument, INSTRUMENTS, STATUS } from './instruments.js';

export interface Measurement {
  readonly instrument: Instrument;
  /** The stage or the state that the value describes. The object's own name and type are added later. */
  readonly attributes: Attributes;
  readonly value: number;
}

type Fields = Record<string, unknown>;

/** `type` is the class of the object that gave `stats`. */
export function measure(type: string, stats: object): Measurement[] {
  const fields = stats as Fields;
  const measurements = measureFields(type, fields, {});
  const stages = Array.isArray(fields['stages']) ? (fields['stages'] as Fields[]) : [];
  for (const stage of stages) {
    measurements.push(...measureFields(type, stage, { 'millrace.stage.name': stage['name'] as string }));
  }
  const state = stateOf(fields);
  if (state !== undefined) {
    measurements.push({ instrument: STATUS, attributes: { 'millrace.state': state }, value: 1 });
  }
  return measurements;
}

function measureFields(type: string, fields: Fields, attributes: Attributes): Measurement[] {
  const measurements: Measurement[] = [];
  for (const [field, given] of Object.entries(fields)) {
    const instrument = INSTRUMENTS[`${type}.${field}`] ?? INSTRUMENTS[field];
    const value = typeof given === 'boolean' ? Number(given) : given;
    if (instrument === undefined || typeof value !== 'number') continue;
    // `stats()` gives times in milliseconds, and OpenTelemetry's convention is seconds.
    measurements.push({ instrument, attributes, value: instrument.unit === 's' ? value / 1000 : value });
  }
  return measurements;
}

function stateOf({ state, closed, isSet }: Fields): string | undefined {
  if (typeof closed === 'boolean') return closed ? 'closed' : 'open';
  if (typeof isSet === 'boolean') return isSet ? 'set' : 'unset';
  return typeof state === 'string' ? state : undefined;
}
