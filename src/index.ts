export * from './client/index.js';
export type { Logger } from './common/log.js';
export { type LoadedConfig, loadConfig } from './config/load.js';
export type { Config } from './config/schema.js';
export { Lookups } from './lookups/reads/lookups.js';
export type { Services } from './lookups/reads/services.js';
export { LookupError } from './lookups/source/loader.js';
export type { LookupSource } from './lookups/source/source.js';
