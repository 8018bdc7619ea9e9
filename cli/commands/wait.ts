import type { Command } from 'commander';
import { PostgresLookupSource } from '../../adapters/postgres/index.js';
import { requirePostgres } from '../../adapters/postgres/install/index.js';
import { findHoldups } from '../../bridge/holdups.js';
import { integerIn } from '../arguments.js';
import { configOf } from '../globals.js';
import { report } from '../output.js';

export function addWaitCommand(program: Command): void {
  program
    .command('wait')
    .description('wait until all that has been committed so far has been delivered to memcached')
    .option('--timeout <seconds>', 'how long to wait', integerIn(0, 86_400), 5)
    .action(async ({ timeout }: { timeout: number }, command: Command) => {
      const config = await configOf(command);
      const source = new PostgresLookupSource(requirePostgres(config));
      const settled = await source.settled(timeout * 1000).finally(() => source.close());
      if (settled) return report(command, { settled }, 'settled');
      const causes = await findHoldups(config);
      const lines = [`delivery was not confirmed within ${timeout} s`, ...causes];
      report(command, { settled, causes }, lines.join('\n'), false);
    });
}
