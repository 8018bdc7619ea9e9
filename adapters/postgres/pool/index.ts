// What bridge/ and cli/ may use of this room.
export { CachingPool } from './caching-pool.js';
export { QueryCache } from './query-cache.js';
export { withoutLiterals } from './statements.js';
