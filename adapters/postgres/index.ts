export { type InstallOptions, install, toScript, uninstall } from './install.js';
export { Invalidator, type InvalidatorOptions, type InvalidatorState } from './invalidator/invalidator.js';
export { type SqlLinkOptions, startSqlLink } from './link/server.js';
export { PostgresLookupSource } from './lookup-source.js';
export type { Step } from './step.js';
