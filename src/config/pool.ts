// The `pool` section: which of a program's own queries `bridge.pool` may cache.
import { z } from 'zod';
import { OWN_KEYS } from '../client/placement/keys.js';
import { choice, integer, list, section } from './fields.js';

export const poolSection = section({
  tables: list(z.string().min(1)).describe('Reads of these tables, and of views on them, may be cached'),
  consistency: choice(['eventual', 'strict'])
    .optional()
    .describe("strict never gives a result from before anybody's commit; defaults to eventual"),
  connections: integer(1, 1000).optional().describe('The size of the pool; defaults to 10'),
});

export type PoolConfig = z.output<typeof poolSection>;

/** Starts the keys of the lookups below. Nobody can read those. */
const POOL_KEYS = `${OWN_KEYS}pool:`;

/** Each table is installed, sealed, audited and repaired as a lookup that reads all of it. */
export function poolLookups(pool: PoolConfig | undefined) {
  return [...new Set(pool?.tables)].map((table) => ({
    key: POOL_KEYS + table.replace(/[{}]/g, '$&$&'),
    query: `table ${table}`,
    watch: 'auto' as const,
    poolTable: table,
  }));
}
