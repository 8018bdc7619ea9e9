// What bridge/ and cli/ may use of this room.
export { ownersOf } from './seal-names.js';
