import type { Command } from 'commander';
import { sessionUrl, withSession } from '../../adapters/postgres/connection/index.js';
import { requireCurrentSchema, requirePostgres } from '../../adapters/postgres/install/index.js';
import { QUERY_TIMEOUT_MS } from '../../bridge/health.js';
import { findHoldups } from '../../bridge/holdups.js';
import { pollUntil } from '../../src/common/poll.js';
import { integerIn } from '../arguments.js';
import { configOf } from '../globals.js';
import { report } from '../output.js';

export function addSweepCommand(program: Command): void {
  program
    .command('sweep')
    .description('have the daemon delete the keys of all watches and lookups, and trust every server again')
    .option('--timeout <seconds>', 'how long to wait for it', integerIn(0, 86_400), 60)
    .action(async ({ timeout }: { timeout: number }, command: Command) => {
      const config = await configOf(command);
      let waiting: string[] = [];
      const swept = await withSession(
        sessionUrl(requirePostgres(config)),
        'sweep',
        QUERY_TIMEOUT_MS,
        async (db) => {
          await requireCurrentSchema(db);
          await db.query('select mcd.sweep()');
          const isDone = async () => {
            const rows = await db.query<{ server: string }>(
              `select distinct coalesce(server, 'every server') as server from mcd.sweeps order by 1`,
            );
            waiting = rows.map(({ server }) => server);
            return waiting.length === 0;
          };
          return (await isDone()) || pollUntil(isDone, performance.now() + timeout * 1000);
        },
      );
      if (swept) return report(command, { swept, waiting }, 'swept');
      const lines = [`not done within ${timeout} s on ${waiting.join(', ')}; the sweep stays queued`];
      const data = { swept, waiting, causes: await findHoldups(config) };
      report(command, data, [...lines, ...data.causes].join('\n'), false);
    });
}
