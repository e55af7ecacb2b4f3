const folder = process.env.MUTATED_FOLDER;

export default {
  // Only `npm run test:compat` runs workerd's file.
  mutate: [`src/${folder}/**/*.ts`, '!src/core/platform/builtins-workerd.ts'],
  testRunner: 'warm',
  plugins: [import.meta.resolve('./warm-runner.js'), import.meta.resolve('./option-lists.js')],
  ignorers: ['option-lists'],
  // Stryker would read it through TypeScript's old API, which version 7 does not have.
  tsconfigFile: 'none',
  disableTypeChecks: false,
  ignorePatterns: ['bench', 'compat', 'dist', 'docs', 'examples', 'reports'],
  // A mutant is turned on only once the modules have loaded.
  ignoreStatic: true,
  concurrency: 2,
  // The first run executes every test twice with coverage on, which takes over the default 5 minutes on a busy machine.
  dryRunTimeoutMinutes: 20,
  // A mutant may break its worker. This leaves enough time to start a new one.
  timeoutMS: 15_000,
  timeoutFactor: 1.5,
  // For `--incremental`, which does not notice a test that changes and keeps its name.
  incrementalFile: `reports/mutation/${folder}-incremental.json`,
  jsonReporter: { fileName: `reports/mutation/${folder}.json` },
  htmlReporter: { fileName: `reports/mutation/${folder}.html` },
  reporters: ['json', 'html', 'clear-text', 'progress-append-only'],
  clearTextReporter: { reportMutants: false, reportTests: false },
  thresholds: { break: 90 },
};
