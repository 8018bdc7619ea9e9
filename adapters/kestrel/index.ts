export { MemcachedError } from '../../src/common/errors.js';
export { KestrelClient } from './client.js';
export type { OpenItem } from './open-item.js';
export type { ConsumeOptions, KestrelOptions, PutOptions, WaitOptions } from './options.js';
