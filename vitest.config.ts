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
    include: [
      'test/{postgres,catalogue,delivery,lookups,trust,refresh}/*.test.ts',
      'test/interop/pgbouncer.*',
    ],
    // These test our own logic, which is the same on every version.
    exclude: ['**/{races.slow,remedies.slow,several-hosts.slow,refresh.test,trust.test}.*'],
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
