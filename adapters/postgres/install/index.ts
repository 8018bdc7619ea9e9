// What bridge/ and cli/ may use of this room.

export { type InstallOptions, install, requirePostgres, toScript, uninstall } from './install.js';
export { pendingMigrations, requireCurrentSchema } from './migrations.js';
export type { Step } from './step.js';
export { groupByTable } from './trigger-steps.js';
