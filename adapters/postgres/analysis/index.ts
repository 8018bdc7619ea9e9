// What bridge/ and cli/ may use of this room.
export { analyze } from './analyze.js';
export { planAutoLookup, planAutoLookups } from './auto-plan.js';
export type { Dependency } from './dependencies.js';
export { findMissingIndexes, type MissingIndex } from './missing-indexes.js';
export { anchorsAlong, type Path, stepsOf } from './paths.js';
export { findDeadPrefixes } from './prefix-table.js';
export type { ColumnTerm } from './scope.js';
export { selectParameters } from './select-parameters.js';
export { formatTerm } from './terms.js';
export { gapInScan, gapsBesideTables, gapsInWatches, groupByTable, type HandWatches } from './watch-proof.js';
