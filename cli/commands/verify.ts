import { type Command, Option } from 'commander';
import { compareKeys } from '../../bridge/verify/compare.js';
import { findKeys, MAX_KEYS } from '../../bridge/verify/find-keys.js';
import { SetupError } from '../../src/common/errors.js';
import { describeDoubt } from '../../src/trust/audit.js';
import { integerIn } from '../arguments.js';
import { withServices } from '../globals.js';
import { report, reportFailures } from '../output.js';
import { Progress } from '../progress.js';

const KEYS_SHOWN = 20;

interface VerifyOptions {
  sample: number;
  all?: boolean;
  repair?: boolean;
  progress?: boolean;
}

export function addVerifyCommand(program: Command): void {
  program
    .command('verify')
    .description('compare cached lookup values with their rows, and report the share that agree')
    .option('--sample <keys>', 'how many keys to pick at random', integerIn(1, MAX_KEYS), 1000)
    .addOption(new Option('--all', 'compare every key').conflicts('sample'))
    .option('--repair', 'delete the keys that differ')
    .option('--progress', 'show the progress bar even if standard error is no terminal')
    .action(({ sample, all, repair, progress }: VerifyOptions, command: Command) =>
      withServices(command, async ({ client, lookups }, config) => {
        if (!lookups || config.lookups.length === 0)
          throw new SetupError('the config has no lookups to verify');
        const { items, unlisted, unidentified, unchecked, failures } = await findKeys(
          config,
          lookups,
          all ? undefined : sample,
        );
        reportFailures(failures);
        const bar = progress || process.stderr.isTTY ? new Progress(true) : undefined;
        let done = 0;
        const { compared, passedOver, ...found } = await compareKeys(lookups, items, () =>
          bar?.show('', ++done, items.length),
        );
        if (repair) await client.deleteMany(found.stale.map(({ name }) => name));
        const stale = found.stale.map(({ key }) => key).sort();

        const agree = compared - stale.length;
        const share = compared === 0 ? null : agree / compared;
        const sawAll =
          failures.length + unlisted.length + unidentified + passedOver === 0 &&
          (all || items.length < sample);
        const lines = [
          ...stale.slice(0, KEYS_SHOWN).map((key) => `stale: ${JSON.stringify(key)}`),
          ...(stale.length > KEYS_SHOWN
            ? [`and ${stale.length - KEYS_SHOWN} more; --json lists them all`]
            : []),
          ...failures.map(({ server }) => `the keys on memcached ${server} were not looked at`),
          ...unlisted.map(
            (server) =>
              `memcached ${server} does not list its keys, so keys there without a row were not looked at`,
          ),
          ...unchecked.map((key) => `no row builds the keys of ${key}, so none of them was looked at there`),
          ...(passedOver > 0
            ? [
                `${passedOver} values are passed over, and were not looked at; "mcdbridge status" says why`,
                ...lookups.trust.audit.doubts.map((doubt) => `  ${describeDoubt(doubt)}`),
              ]
            : []),
          ...(unidentified > 0
            ? [`${unidentified} hashed keys match no watched row, and were not looked at`]
            : []),
          // Rounded down, so that only a perfect cache shows 100%.
          share === null
            ? `no lookup values ${sawAll ? 'are cached' : 'were compared'}`
            : `${agree} of ${compared} cached values agree with their rows (${Math.floor(share * 10_000) / 100}%)`,
          ...(stale.length > 0 ? [repair ? `deleted ${stale.length}` : '--repair deletes the others'] : []),
        ];
        const data = {
          compared,
          agree,
          share,
          stale,
          repaired: repair ? stale.length : 0,
          unlisted,
          unidentified,
          unchecked,
          passedOver,
          unreachable: failures.map(({ server }) => server),
        };
        report(command, data, lines.join('\n'), stale.length === 0 || repair === true);
      }),
    );
}
