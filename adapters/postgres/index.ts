export { Invalidator, type InvalidatorOptions, type InvalidatorState } from './delivery/invalidator.js';
export { type InstallOptions, install, toScript, uninstall } from './install/install.js';
export type { Step } from './install/step.js';
export { type SqlLinkOptions, startSqlLink } from './link/server.js';
export { PostgresLookupSource } from './reads/lookup-source.js';
