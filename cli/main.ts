#!/usr/bin/env node
import { Command, CommanderError } from 'commander';
import { MemcachedError, messageOf } from '../src/common/errors.js';
import { VERSION } from '../src/common/version.js';
import { addCacheCommands } from './commands/cache.js';
import { addConfigCommands } from './commands/config.js';
import { addDoctorCommand } from './commands/doctor.js';
import { addExplainCommand } from './commands/explain.js';
import { addInstallCommands } from './commands/install.js';
import { addRefreshCommand } from './commands/refresh.js';
import { addRunCommand } from './commands/run.js';
import { addStatsCommand } from './commands/stats.js';
import { addStatusCommand } from './commands/status.js';
import { addSweepCommand } from './commands/sweep.js';
import { addVerifyCommand } from './commands/verify.js';
import { addWaitCommand } from './commands/wait.js';
import { addWarmCommand } from './commands/warm.js';
import { DEFAULT_CONFIG, type GlobalOptions } from './globals.js';
import { Exit, printFailure } from './output.js';

const program = new Command('mcdbridge')
  .description('Keeps memcached true to PostgreSQL, and puts it in reach of phone switches.')
  .version(VERSION)
  .option(
    '-c, --config <file>',
    `our config, or another tool's (default: $MCDBRIDGE_CONFIG, ${DEFAULT_CONFIG}, $LIBMEMCACHED)`,
  )
  .option('--json', 'print JSON')
  .configureHelp({ showGlobalOptions: true })
  .showHelpAfterError('Add --help for usage.')
  .addHelpText(
    'afterAll',
    '\nExit codes: 0 done; 1 failed; 2 wrong usage; 3 the answer is no (a miss, or a problem found).',
  )
  .exitOverride();

addConfigCommands(program);
addExplainCommand(program);
addInstallCommands(program);
addRunCommand(program);
addStatusCommand(program);
addDoctorCommand(program);
addVerifyCommand(program);
addWarmCommand(program);
addSweepCommand(program);
addRefreshCommand(program);
addWaitCommand(program);
addCacheCommands(program);
addStatsCommand(program);

// Whoever reads our output may stop early, as `head` does.
process.stdout.on('error', () => {});

try {
  await program.parseAsync();
} catch (error) {
  if (error instanceof CommanderError) {
    process.exitCode = error.exitCode === 0 ? Exit.OK : Exit.USAGE;
  } else {
    const code = error instanceof MemcachedError ? error.code : undefined;
    if (program.opts<GlobalOptions>().json) console.log(JSON.stringify({ error: messageOf(error), code }));
    else printFailure(error);
    process.exitCode = Exit.FAILED;
  }
}
