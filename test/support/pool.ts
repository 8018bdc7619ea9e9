import pg from 'pg';
import { onTestFinished } from 'vitest';
import { openBridge } from '../../bridge/index.js';
import { until } from '../rig/process.js';
import { FILMS, POOL } from './films.js';
import { bridge, closing, recordingLog } from './fixtures.js';

/** A program's bridge with its invalidator, and a plain pool beside it. */
export async function pooled({ schema = FILMS(), pool = POOL, invalidate = true, ...options } = {}) {
  const rig = await bridge({ schema, watch: [], pool, ...options });
  const open = async (written = rig.written, more = {}) =>
    closing(await openBridge(written, { log: recordingLog(), ...more }));
  const opened = await open(rig.written, { invalidate });
  const plain = new pg.Pool({ connectionString: rig.url });
  onTestFinished(() => plain.end());
  const statsOf = (text: string, from = opened) => from.stats().queries.find(({ query }) => query === text);
  async function hits(text: string, values?: unknown[], from = opened) {
    const before = statsOf(text, from)?.hits ?? 0;
    await from.pool.query(text, values);
    return (statsOf(text, from)?.hits ?? 0) > before;
  }
  return {
    ...rig,
    open,
    opened,
    pool: opened.pool,
    plain,
    statsOf,
    hits,
    cached: (text: string, values?: unknown[], from = opened) =>
      until(() => hits(text, values, from), `a hit of ${text}`),
    change: (statement: string) => rig.sql(statement).then(() => until(() => opened.settled(), 'delivery')),
  };
}
