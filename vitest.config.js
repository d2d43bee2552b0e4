import { fileURLToPath } from 'node:url';
import { defineConfig } from 'vitest/config';

const DIST = fileURLToPath(new URL('dist/', import.meta.url));
/** These replace modules, which only works on code that vitest loads itself. */
const MOCKING = ['test/testing/planted-modules.test.ts'];
/** `npm test` leaves these to `npm run test:long`, and CI runs both. Vitest with no mode runs any file. */
const LONG = [
  'test/cli/{admin,apps-and-streams,chaos,commands,init,test-command}.test.ts',
  'test/cluster/{domains,faults,hard-times,nodes,simulated,simulated-planted}.test.ts',
  'test/data/backup.test.ts',
  'test/effects/checkout.test.ts',
  'test/examples/killed.test.ts',
  'test/group/threads.test.ts',
  'test/limits/*.test.ts',
  'test/manual/guides*.test.ts',
  'test/protocol/{kills,tracing}.test.ts',
  'test/replay/stop.test.ts',
  'test/state/packages.test.ts',
  'test/testing/{alone,market,planted,scenarios,simulate,streams}.test.ts',
  'test/threads/{behaviour,example,state}.test.ts',
  'test/watching/dashboard.test.ts',
];

/** `--mode engine` runs only these, on determinism and recovery. CI does so on Node 24. */
const ON_EACH_ENGINE = [
  'test/{realm,replica,scheduler,state}/*.test.ts',
  'test/{group,effects}/recovery.test.ts',
  'test/logging/{crashes,processes}.test.ts',
  'test/cli/crashes.test.ts',
  'test/data/recorded.test.ts',
  'test/threads/state.test.ts',
];

const PARTS = { long: LONG, engine: ON_EACH_ENGINE };

export default defineConfig(({ mode }) => ({
  test: {
    globalSetup: ['test/support/build.ts'],
    maxWorkers: 2,
    projects: [
      // Tests name files of src, and get the built ones: that is the code that ships, and it runs a fifth faster.
      project(mode, {
        name: 'built',
        // Loading and warming the runtime costs a second a file. test/support/setup.ts tidies up between files.
        isolate: false,
        include: PARTS[mode] ?? ['test/**/*.test.ts'],
        exclude: mode === 'quick' ? [...MOCKING, ...LONG] : MOCKING,
        alias: [{ find: /^(?:\.\.\/)+src\//, replacement: DIST }],
        server: { deps: { external: [new RegExp(`^${DIST.replace(/[^\w/]/g, '\\$&')}`)] } },
      }),
      ...(mode in PARTS ? [] : [project(mode, { name: 'source', include: MOCKING })]),
    ],
  },
}));

function project(mode, own) {
  return {
    test: {
      setupFiles: ['test/support/setup.ts'],
      env: mode === 'soak' ? { SOAK: '1' } : {},
      testTimeout: mode === 'soak' ? 3_600_000 : 90_000,
      hookTimeout: 90_000,
      // Every core has a worker, so V8's helper threads only add work.
      execArgv: ['--single-threaded', '--min-semi-space-size=32'],
      expect: { requireAssertions: true, poll: { timeout: 30_000, interval: 10 } },
      ...own,
    },
  };
}
