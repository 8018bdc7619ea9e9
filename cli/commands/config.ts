import { readFile, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import type { Command } from 'commander';
import { stringify } from 'yaml';
import { describeProblem } from '../../src/common/config-error.js';
import { SetupError } from '../../src/common/errors.js';
import { PACKAGE_ROOT } from '../../src/common/package.js';
import { redact } from '../../src/config/redact.js';
import { configOf, DEFAULT_CONFIG, globalsOf } from '../globals.js';
import { report } from '../output.js';

export function addConfigCommands(program: Command): void {
  program
    .command('init')
    .description('write a commented config to start from')
    .argument('[file]', `where to write it (default: the -c file, or ${DEFAULT_CONFIG})`)
    .option('--force', 'overwrite a file that is there')
    .action(async (given: string | undefined, { force }: { force?: boolean }, command: Command) => {
      const file = given ?? globalsOf(command).config ?? DEFAULT_CONFIG;
      const starter = await readFile(join(PACKAGE_ROOT, 'cli/starter.yaml'), 'utf8');
      const text = starter.replace('SCHEMA', () => join(PACKAGE_ROOT, 'config.schema.json'));
      await writeFile(file, text, { flag: force ? 'w' : 'wx' }).catch((error) => {
        throw error.code === 'EEXIST'
          ? new SetupError(`${file} exists already; --force overwrites it`)
          : error;
      });
      report(command, { file }, `Wrote ${file}. Edit it, then run "mcdbridge check".`);
    });

  program
    .command('check')
    .description('validate the config and print it, with defaults filled in and secrets hidden')
    .action(async (_options: object, command: Command) => {
      const { notes, ...config } = await configOf(command);
      const shown = redact(config) as object;
      const remarks = notes.map(describeProblem);
      // Last, where they do not scroll away.
      const comments = remarks.map((remark) => `# warning: ${remark}\n`).join('');
      report(command, { ...shown, notes: remarks }, (stringify(shown) + comments).trimEnd());
    });
}
