import type { Command } from 'commander';
import { type WarmedLookup, Warmer } from '../../bridge/warm/warm.js';
import { SetupError } from '../../src/common/errors.js';
import type { Lookup } from '../../src/config/schema.js';
import { integerIn } from '../arguments.js';
import { globalsOf, withServices } from '../globals.js';
import { Exit, report, someOf } from '../output.js';
import { Progress } from '../progress.js';

interface WarmFlags {
  rate: number;
  limit?: number;
  allowEvictions?: boolean;
  progress?: boolean;
}

export function addWarmCommand(program: Command): void {
  program
    .command('warm')
    .description('fill lookups from their tables, at a bounded rate')
    .argument('[lookups...]', 'their keys as in the config, such as "did:{did}" (default: all)')
    .option('--rate <keys>', 'the most keys to read a second', integerIn(1, 1_000_000), 1000)
    .option('--limit <keys>', 'the most keys to read of each lookup', integerIn(1, Number.MAX_SAFE_INTEGER))
    .option('--allow-evictions', 'go on when memcached evicts items, or does not say whether it does')
    .option('--progress', 'show the progress bar even if standard error is no terminal')
    .action((names: string[], flags: WarmFlags, command: Command) =>
      withServices(command, async ({ lookups }, config) => {
        if (!lookups || config.lookups.length === 0)
          throw new SetupError('the config has no lookups to warm');
        const wanted = named(config.lookups, names);
        const progress = new Progress(Boolean(flags.progress || process.stderr.isTTY));
        const quiet = globalsOf(command).json && !flags.progress;
        const interruption = new AbortController();
        // Not `once`: under npx, one Ctrl-C arrives twice. The reads that are awaited all have deadlines.
        for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => interruption.abort());
        const result = await new Warmer(config, lookups, {
          ...flags,
          signal: interruption.signal,
          onListing: (lookup) => quiet || progress.announce(lookup, 'listing the keys of'),
          onProgress: (lookup, done, total) => quiet || progress.show(lookup, done, total),
        })
          .warm(wanted)
          .finally(() => progress.end());

        const { stopped, evictions } = result;
        const lines = [
          ...result.lookups.map(describe),
          ...(evictions > 0 ? [`memcached evicted ${evictions} items meanwhile, perhaps some of these`] : []),
          ...(stopped ? [`stopped: ${stopped.reason}`] : []),
        ];
        if (stopped?.cause === 'outage') process.exitCode = Exit.FAILED;
        const complete = !stopped && result.lookups.every(({ keys, cached }) => keys === cached);
        report(command, { complete, ...result }, lines.join('\n'), complete);
      }),
    );
}

function named(lookups: Lookup[], names: string[]): Lookup[] {
  if (names.length === 0) return lookups;
  return [...new Set(names)].map((name) => {
    const lookup = lookups.find(({ key }) => key === name);
    if (lookup) return lookup;
    const known = someOf(lookups.map(({ key }) => key));
    throw new SetupError(`no lookup has the key ${JSON.stringify(name)}; the config has ${known}`);
  });
}

function describe({ lookup, keys, cached, notStored, failed, problem }: WarmedLookup): string {
  if (keys === null) return `${lookup}: ${problem ?? 'not begun'}`;
  const parts = [
    `${cached} of ${keys} keys cached`,
    notStored > 0 && `${notStored} not stored${problem ? '' : ' (changed meanwhile, expired, or too large)'}`,
    failed > 0 && `${failed} failed`,
  ];
  return `${lookup}: ${parts.filter(Boolean).join(', ')}${problem ? `; ${problem}` : ''}`;
}
