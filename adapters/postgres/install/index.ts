// What bridge/ and cli/ may use of this room.

export { type InstallOptions, install, requirePostgres, toScript } from './install.js';
export { pendingMigrations, requireCurrentSchema } from './migrations.js';
export type { Step } from './step.js';
export { describeOwner, uninstall } from './uninstall.js';
