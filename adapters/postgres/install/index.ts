// What bridge/ and cli/ may use of this room.

export { type InstallOptions, install, requirePostgres } from './install.js';
export { pendingMigrations, requireCurrentSchema } from './migrations.js';
export { type OwnerStatus, readOwners } from './owners.js';
export { toScript } from './script.js';
export type { Step } from './step.js';
export { describeOwner, uninstall } from './uninstall.js';
