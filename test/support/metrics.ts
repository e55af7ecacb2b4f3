import { AggregationTemporality, MeterProvider, MetricReader } from '@opentelemetry/sdk-metrics';
import { expect, onTestFinished } from 'vitest';

export const TEMPORALITIES = ['CUMULATIVE', 'DELTA'] as const;

class ManualReader extends MetricReader {
  protected async onForceFlush() {}
  protected async onShutdown() {}
}

/**
 * Creates a meter of the real SDK. `collect` returns what a backend would then show for each series, under a key such
 * as `item.received map`. With delta temporality, that is the sum of all the deltas. `collect` fails the test if a
 * counter has fallen, or if a callback has thrown.
 */
export function createMeter(temporality: (typeof TEMPORALITIES)[number]) {
  const reader = new ManualReader({
    aggregationTemporalitySelector: () => AggregationTemporality[temporality],
  });
  const provider = new MeterProvider({ readers: [reader] });
  onTestFinished(() => provider.shutdown());
  const values: Record<string, number> = {};

  async function collect() {
    const { resourceMetrics, errors } = await reader.collect();
    expect(errors).toEqual([]);
    for (const metric of resourceMetrics.scopeMetrics.flatMap(({ metrics }) => metrics)) {
      const isSum = 'isMonotonic' in metric;
      for (const { attributes, value } of metric.dataPoints) {
        const detail = attributes['millrace.stage.name'] ?? attributes['millrace.state'] ?? '';
        const key = `${metric.descriptor.name.replace('millrace.', '')} ${String(detail)}`.trim();
        const before = values[key] ?? 0;
        values[key] = (value as number) + (isSum && temporality === 'DELTA' ? before : 0);
        if (isSum && metric.isMonotonic) expect(values[key], key).toBeGreaterThanOrEqual(before);
      }
    }
    return { ...values };
  }
  return { meter: provider.getMeter('test'), collect };
}
