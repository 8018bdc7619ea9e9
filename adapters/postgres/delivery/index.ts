// What bridge/ and cli/ may use of this room.
export type { InvalidatorOptions } from './invalidator.js';
export { dropRefused, listRefused, queueAgain } from './refresh-by-hand.js';
export { PostgresRefreshQueue } from './refresh-queue.js';
export { type NodeStatus, readRefreshStatus } from './refresh-status.js';
export { type OutboxStatus, readStatus } from './status.js';
