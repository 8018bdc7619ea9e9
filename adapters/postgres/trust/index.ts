// What bridge/ and cli/ may use of this room.
export { recordEmptied } from './distrust.js';
