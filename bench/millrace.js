// The built package, because that is what users run.
export * from '../dist/index.js';
