// The built package, because that is what users run.
export * from '../../dist/node/index.js';
export * from '../../dist/node/nats/index.js';
