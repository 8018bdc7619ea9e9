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
import { report, someOf } from '../output.js';

export function addInstallCommands(program: Command): void {
  const commands = [
    [
      'install',
      install,
      'create or upgrade schema mcd, and make the triggers and the SQL link match the config',
      'install even if a publication FOR ALL TABLES would publish schema mcd',
    ],
    [
      'uninstall',
      uninstall,
      'remove the triggers and schema mcd',
      'uninstall even if functions of yours call memcache_*',
    ],
  ] as const;
  for (const [name, change, description, whatForceDoes] of commands) {
    program
      .command(name)
      .description(description)
      .option('--dry-run', 'print the SQL and change nothing')
      .option('--force', whatForceDoes)
      .action(async ({ dryRun, force }: InstallOptions, command: Command) => {
        const config = await configOf(command);
        const steps = await change(config, { dryRun, force });
        const reasons = steps.map(({ reason }) => reason);
        const sql = dryRun ? toScript(steps, requirePostgres(config)).trimEnd() : undefined;
        report(command, { steps: reasons, sql }, sql ?? summarize(steps));
      });
  }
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
