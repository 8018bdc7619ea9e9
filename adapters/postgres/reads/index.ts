// What bridge/ and cli/ may use of this room.
export { LISTING_TIMEOUT_MS, withHeldRows } from './held-rows.js';
export { forEachWatchedKey, selectWatchedKeys } from './watched-keys.js';
