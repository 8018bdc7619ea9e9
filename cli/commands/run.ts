import type { Command } from 'commander';
import { blameEndpoint } from '../../bridge/failures.js';
import { messageOf } from '../../src/common/errors.js';
import { logNotes } from '../../src/config/notes.js';
import { configOf, globalsOf } from '../globals.js';

export function addRunCommand(program: Command): void {
  program
    .command('run')
    .description(
      'run the daemon; SIGHUP reloads the config, and SIGTERM stops it once the actions in flight are done',
    )
    .action((_options: object, command: Command) => run(command));
}

async function run(command: Command): Promise<void> {
  const stopSignal = new Promise<string>((resolve) =>
    process.once('SIGTERM', resolve).once('SIGINT', resolve),
  );
  // Installed at once, since the default for SIGHUP is to end the process.
  let wantsReload = false;
  let reload = () => {
    wantsReload = true;
  };
  process.on('SIGHUP', () => reload());

  // Loaded here, so that the other commands start without them.
  const [{ Daemon }, { createLogger }] = await Promise.all([
    import('../../bridge/daemon/daemon.js'),
    import('../../bridge/daemon/log.js'),
  ]);
  let config = await configOf(command);
  const log = createLogger(() => (globalsOf(command).json ? { ...config.log, format: 'json' } : config.log));
  process.on('unhandledRejection', (error) =>
    log.error({ err: error }, 'an internal error; please report it'),
  );

  // First, since a slip may be why the start fails.
  logNotes(log, config.notes);
  const daemon = await Daemon.start(config, log).catch(blameEndpoint(config.cache));
  log.info({ listen: daemon.addresses }, 'ready');

  reload = async () => {
    try {
      const next = await configOf(command);
      await daemon.reload(next).catch(blameEndpoint(next.cache));
      config = next;
      logNotes(log, config.notes);
      daemon.metrics.onReload('ok');
      log.info({ listen: daemon.addresses }, 'reloaded');
    } catch (error) {
      daemon.metrics.onReload('failed');
      log.error({ error: messageOf(error) }, 'cannot reload; keeping the old config');
    }
  };
  if (wantsReload) reload();

  log.info({ signal: await stopSignal }, 'stopping');
  await daemon.stop();
  // Parts that a reload has just retired may still hold idle sockets.
  process.exit();
}
