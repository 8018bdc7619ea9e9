import type { Command } from 'commander';
import { pino } from 'pino';
import { configOf } from '../common.js';
import { Daemon } from '../daemon/daemon.js';

export function addRunCommand(program: Command): void {
  program
    .command('run')
    .description('run the daemon: the invalidator, and the listeners that the config names')
    .action(async (_options: object, command: Command) => {
      const log = pino();
      const stopped = new Promise<string>((resolve) =>
        process.once('SIGTERM', resolve).once('SIGINT', resolve),
      );
      const daemon = await Daemon.start(await configOf(command), log);
      log.info({ listen: daemon.addresses }, 'ready');
      log.info({ signal: await stopped }, 'stopping');
      await daemon.stop();
    });
}
