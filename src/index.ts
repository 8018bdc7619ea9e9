export {
  Client,
  type ClientEvents,
  type CounterOptions,
  createClient,
  type SetOptions,
  type StoreOptions,
} from './client/client.js';
export type { Ttl } from './client/expiry.js';
export type { FetchOptions, Loader } from './client/fetch.js';
export { PartialFailure } from './client/many.js';
export { MemcachedError, ReturnCode, SetupError } from './common/errors.js';
export type { Logger } from './common/log.js';
export type { CacheConfig, CacheOptions } from './config/cache.js';
export { ConfigError } from './config/config-error.js';
export { loadConfig } from './config/load.js';
export type { Config } from './config/schema.js';
export { LookupError, type LookupSource, Lookups } from './lookups/lookups.js';
export type { Services } from './lookups/services.js';
export type { Key } from './placement/keys.js';
export type { Item } from './protocol/protocol.js';
