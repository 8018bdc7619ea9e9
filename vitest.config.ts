import { defineConfig } from 'vitest/config';
import { canFetchVersions, OTHER_VERSIONS } from './test/rig/postgres-binaries.js';

/** Tests that take long, or that need root or fetched software. */
const SLOW = 'test/**/*.slow.test.ts';

const shared = {
  globalSetup: 'test/support/global-setup.ts',
  setupFiles: 'test/support/setup.ts',
  testTimeout: 60_000,
  hookTimeout: 120_000,
};

const onPostgres = (version: number) => ({
  test: {
    ...shared,
    name: `postgres-${version}`,
    // What rests on PostgreSQL's catalog, parse trees, triggers and protocol. Our own logic is the same on every version.
    include: [
      'test/{postgres,catalogue,delivery,lookups,pool,trust}/!(*.slow).test.ts',
      'test/{lookups,trust}/{analysis,explain,prefixes,recording,meaning,migrations}.slow.test.ts',
      'test/postgres/{install,link}.slow.test.ts',
      'test/interop/pgbouncer.*',
    ],
    exclude: ['**/{trust,overload,lag,verdicts}.test.ts'],
    env: { MCD_POSTGRES_VERSION: String(version) },
    globalSetup: ['test/support/postgres-setup.ts', shared.globalSetup],
  },
});

export default defineConfig({
  test: {
    maxWorkers: 2,
    projects: [
      {
        test: {
          ...shared,
          name: 'main',
          include: ['test/**/*.test.ts'],
          exclude: [SLOW, '**/node_modules/**'],
        },
      },
      {
        test: {
          ...shared,
          name: 'slow',
          include: [SLOW],
          globalSetup: ['test/support/slow-setup.ts', shared.globalSetup],
        },
      },
      ...(canFetchVersions ? OTHER_VERSIONS.map(onPostgres) : []),
    ],
  },
});
