import { defineConfig } from 'vitest/config';
import { canFetchVersions, OTHER_VERSIONS } from './test/rig/postgres-binaries.js';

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
    include: ['test/postgres/*.test.ts', 'test/interop/{pgbouncer,postgres-*}.test.ts'],
    env: { MCD_POSTGRES_VERSION: String(version) },
    globalSetup: ['test/interop/postgres-setup.ts', shared.globalSetup],
  },
});

export default defineConfig({
  test: {
    maxWorkers: 2,
    projects: [
      { test: { ...shared, name: 'main', include: ['test/**/*.test.ts'], exclude: ['test/interop/**'] } },
      {
        test: {
          ...shared,
          name: 'interop',
          include: ['test/interop/**/*.test.ts'],
          globalSetup: ['test/interop/global-setup.ts', shared.globalSetup],
        },
      },
      ...(canFetchVersions ? OTHER_VERSIONS.map(onPostgres) : []),
    ],
  },
});
