import { setTimeout as sleep } from 'node:timers/promises';
import type { Command } from 'commander';
import { sessionUrl, withSession } from '../../adapters/postgres/connect.js';
import { requirePostgres } from '../../adapters/postgres/install.js';
import { requireCurrentSchema } from '../../adapters/postgres/migrations.js';
import { QUERY_TIMEOUT_MS } from '../../bridge/health.js';
import { integerIn } from '../arguments.js';
import { configOf } from '../globals.js';
import { report } from '../output.js';

const POLL_MS = 100;

export function addSweepCommand(program: Command): void {
  program
    .command('sweep')
    .description('have the daemon delete the keys of all watches and lookups, and trust every server again')
    .option('--timeout <seconds>', 'how long to wait for it', integerIn(0, 86_400), 60)
    .action(async ({ timeout }: { timeout: number }, command: Command) => {
      const url = sessionUrl(requirePostgres(await configOf(command)));
      const waiting = await withSession(url, 'sweep', QUERY_TIMEOUT_MS, async (db) => {
        await requireCurrentSchema(db);
        await db.query('select mcd.sweep()');
        for (const giveUpAt = performance.now() + timeout * 1000; ; await sleep(POLL_MS)) {
          const rows = await db.query<{ server: string }>(
            `select distinct coalesce(server, 'every server') as server from mcd.sweeps order by 1`,
          );
          if (rows.length === 0 || performance.now() > giveUpAt) return rows.map(({ server }) => server);
        }
      });
      const swept = waiting.length === 0;
      const text = swept
        ? 'swept'
        : `not done yet on ${waiting.join(', ')}; it goes on while a daemon is active`;
      report(command, { swept, waiting }, text, swept);
    });
}
