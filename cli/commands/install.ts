import type { Command } from 'commander';
import type { Step } from '../../adapters/postgres/install/index.js';
import {
  type InstallOptions,
  install,
  requirePostgres,
  toScript,
  uninstall,
} from '../../adapters/postgres/install/index.js';
import { configOf } from '../globals.js';
import { report, someOf, warn } from '../output.js';

export function addInstallCommands(program: Command): void {
  const add = (name: string, change: typeof install, description: string, whatForceDoes: string) =>
    program
      .command(name)
      .description(description)
      .option('--dry-run', 'print the SQL and change nothing')
      .option('--force', whatForceDoes)
      .action(
        async ({ skipInvalid, ...options }: InstallOptions & { skipInvalid?: boolean }, command: Command) => {
          const config = await configOf(command);
          const skipped = new Set<string>();
          const steps = await change(config, {
            ...options,
            onInvalid: skipInvalid ? ({ message }) => skipped.add(message) : undefined,
          });
          for (const message of skipped) warn(`left out: ${message}`);
          const reasons = steps.map(({ reason }) => reason);
          const sql = options.dryRun ? toScript(steps, requirePostgres(config)).trimEnd() : undefined;
          report(command, { steps: reasons, sql }, sql ?? summarize(steps));
        },
      );

  add(
    'install',
    install,
    "create or upgrade schema mcd, and install the lookups, watches and refreshes of the config's name",
    'install even if a publication FOR ALL TABLES would publish schema mcd',
  ).option('--skip-invalid', 'leave out a lookup, watch or refresh that does not fit the database');
  add(
    'uninstall',
    uninstall,
    "remove what the config's name has installed, and with the last owner's, schema mcd",
    'uninstall even if functions of yours call memcache_*',
  )
    .option('--owner <name>', 'remove what this name has installed instead')
    .option('--schema <name>', "remove only this schema's owner, even if the schema has been dropped")
    .option('--all', "remove every owner's");
}

/** A line for each kind of change, with the tables or lookups that it was made to. */
function summarize(steps: Step[]): string {
  const kinds = new Map<string, Set<string>>();
  for (const { reason, done } of steps) {
    const { what, name } = done ?? { what: 'mended', name: reason };
    const names = kinds.get(what) ?? new Set();
    kinds.set(what, name === undefined ? names : names.add(name));
  }
  const lines = [...kinds].map(([what, names]) => (names.size > 0 ? `${what}: ${someOf([...names])}` : what));
  return lines.join('\n') || 'nothing to do';
}
