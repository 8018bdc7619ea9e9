export { Invalidator, type InvalidatorOptions, type InvalidatorState } from './delivery/invalidator.js';
export { type InstallOptions, install } from './install/install.js';
export { toScript } from './install/script.js';
export type { Step } from './install/step.js';
export { uninstall } from './install/uninstall.js';
export { type SqlLinkOptions, startSqlLink } from './link/server.js';
export { PostgresLookupSource } from './reads/lookup-source.js';
