#!/usr/bin/env node
import { Command, CommanderError } from 'commander';
import { messageOf } from '../src/common/errors.js';
import { VERSION } from '../src/common/package.js';
import { addInstallCommands } from './commands/install.js';
import { addRunCommand } from './commands/run.js';
import { Exit } from './common.js';

const program = new Command('mcdbridge')
  .description('Keeps memcached true to PostgreSQL, and puts it in reach of phone switches.')
  .version(VERSION)
  .option('-c, --config <file>', 'the config file', process.env.MCDBRIDGE_CONFIG ?? 'mcdbridge.yaml')
  .configureHelp({ showGlobalOptions: true })
  .exitOverride();

addInstallCommands(program);
addRunCommand(program);

try {
  await program.parseAsync();
} catch (error) {
  if (error instanceof CommanderError) {
    process.exitCode = error.exitCode === 0 ? Exit.OK : Exit.USAGE;
  } else {
    console.error(`mcdbridge: ${messageOf(error)}`);
    process.exitCode = Exit.FAILED;
  }
}
