export * from './client/index.js';
export type { Logger } from './common/log.js';
export { type LoadedConfig, loadConfig } from './config/load.js';
export type { Config } from './config/schema.js';
export { LookupError, type LookupSource } from './lookups/load.js';
export { Lookups } from './lookups/lookups.js';
export type { Services } from './lookups/services.js';
