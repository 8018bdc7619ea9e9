// Runs one statement for several sets of parameters, in one round trip and one read-only transaction.
import type pg from 'pg';
import { exchange } from '../connection/exchange.js';
import type { Connection } from './connections.js';
import type { Row, Statement } from './statement.js';

/** Each takes up memory in its backend. */
const MAX_PREPARED = 128;

/** It gives no row. */
const SET_LOCALLY = 'select where pg_catalog.set_config($1, $2, true) is null';

/** For each connection, the names that it has prepared, the last used last. */
const preparedOn = new WeakMap<pg.PoolClient, Set<string>>();

/**
 * After its parameters, a set may have the names and values of settings. `onRow` is called for each set in turn. An error
 * belongs to the first that had no row, and leaves the transaction open.
 */
export async function runPipeline(
  { client: db, hasOwnBackend }: Connection,
  statement: Statement,
  parameterSets: string[][],
  { statementMs, lockWaitMs }: { statementMs: number; lockWaitMs: number },
  onRow: (row: Row) => void,
): Promise<void> {
  if (hasOwnBackend && !preparedOn.has(db)) preparedOn.set(db, new Set());
  const prepared = statement.name ? preparedOn.get(db) : undefined;
  const name = (prepared && statement.name) || '';
  // Until this has worked, there is no telling whether the statement is there.
  const isPrepared = prepared?.delete(name);
  const [leastUsed] = prepared && prepared.size >= MAX_PREPARED ? prepared : [];

  const write = (connection: pg.Connection) => {
    const execute = (statementName: string, values: string[]) => {
      connection.bind({ statement: statementName, values }, true);
      connection.execute({}, true);
    };
    const command = (text: string) => {
      connection.parse({ name: '', text, types: [] }, true);
      execute('', []);
    };
    for (const old of [leastUsed, !isPrepared && name])
      if (old) connection.close({ type: 'S', name: old }, true);
    command('begin read only');
    command(`set local statement_timeout = ${statementMs}`);
    command(`set local lock_timeout = ${lockWaitMs}`);
    for (const text of statement.prelude) command(text);
    if (!isPrepared) connection.parse({ name, text: statement.text, types: [] }, true);
    for (const values of parameterSets) {
      for (let at = statement.types.length; at < values.length; at += 2) {
        connection.parse({ name: '', text: SET_LOCALLY, types: [] }, true);
        execute('', values.slice(at, at + 2));
        if (!name) connection.parse({ name, text: statement.text, types: [] }, true);
      }
      execute(
        name,
        values.length > statement.types.length ? values.slice(0, statement.types.length) : values,
      );
    }
    command('rollback');
  };
  if (leastUsed) prepared?.delete(leastUsed);
  await exchange(db, write, onRow);
  prepared?.add(name);
}
