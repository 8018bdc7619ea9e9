// What bridge/ and cli/ may use of this room.

export { faultOf, isBadQuery, isOutage } from './faults.js';
export { requireOwnBackend } from './pooler.js';
export { type Queryable, queryRow, type Session, sessionUrl, withSession } from './session.js';
export { inReadOnlyTransaction } from './transactions.js';
