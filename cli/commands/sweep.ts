import type { Command } from 'commander';
import { type Session, sessionUrl, withSession } from '../../adapters/postgres/connection/index.js';
import { requireCurrentSchema, requirePostgres } from '../../adapters/postgres/install/index.js';
import { recordEmptied } from '../../adapters/postgres/trust/index.js';
import { QUERY_TIMEOUT_MS } from '../../bridge/health.js';
import { findHoldups } from '../../bridge/holdups.js';
import { SetupError } from '../../src/common/errors.js';
import { pollUntil } from '../../src/common/poll.js';
import { integerIn } from '../arguments.js';
import { configOf } from '../globals.js';
import { report } from '../output.js';

export function addSweepCommand(program: Command): void {
  program
    .command('sweep')
    .description('have the daemon delete the keys of all watches and lookups, and trust every server again')
    .option('--timeout <seconds>', 'how long to wait for it', integerIn(0, 86_400), 60)
    .option('--emptied <server>', 'sweep nothing, but record that you have just emptied this server')
    .action(async ({ timeout, emptied }: { timeout: number; emptied?: string }, command: Command) => {
      const config = await configOf(command);
      const inDatabase = <T>(work: (db: Session) => Promise<T>) =>
        withSession(sessionUrl(requirePostgres(config)), 'sweep', QUERY_TIMEOUT_MS, (db) =>
          requireCurrentSchema(db).then(() => work(db)),
        );
      if (emptied !== undefined) {
        await inDatabase((db) => requireKnown(db, emptied).then(() => recordEmptied(db, emptied)));
        return report(command, { emptied }, `${emptied} is taken to hold no old copies`);
      }
      const waiting = await inDatabase((db) => sweep(db, timeout * 1000));
      if (waiting.length === 0) return report(command, { swept: true, waiting }, 'swept');
      const lines = [`not done within ${timeout} s on ${waiting.join(', ')}; the sweep stays queued`];
      const data = { swept: false, waiting, causes: await findHoldups(config) };
      report(command, data, [...lines, ...data.causes].join('\n'), false);
    });
}

/** Returns the servers that were not swept in time. */
async function sweep(db: Session, timeoutMs: number): Promise<string[]> {
  await db.query('select mcd.sweep()');
  let waiting: string[] = [];
  const isDone = async () => {
    waiting = await serversIn(db, 'mcd.sweeps');
    return waiting.length === 0;
  };
  if (!(await isDone())) await pollUntil(isDone, performance.now() + timeoutMs);
  return waiting;
}

async function requireKnown(db: Session, server: string): Promise<void> {
  const known = await serversIn(db, 'mcd.servers');
  if (!known.includes(server))
    throw new SetupError(`no daemon has a server named "${server}"; they have ${known.join(', ') || 'none'}`);
}

async function serversIn(db: Session, table: string): Promise<string[]> {
  const rows = await db.query<{ server: string }>(
    `select distinct coalesce(server, 'every server') as server from ${table} order by 1`,
  );
  return rows.map(({ server }) => server);
}
