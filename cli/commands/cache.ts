// The commands on single keys and servers.

import { isUtf8 } from 'node:buffer';
import { buffer } from 'node:stream/consumers';
import type { Command } from 'commander';
import { readCachedValue } from '../../bridge/cached-value.js';
import { describeLocation, locate } from '../../bridge/locate.js';
import { PartialFailure } from '../../src/client/commands/many.js';
import { MAX_UINT64 } from '../../src/client/protocol/protocol.js';
import { deleteValue, readValue } from '../../src/lookups/services.js';
import { bigintIn, integerIn } from '../arguments.js';
import { withServices } from '../globals.js';
import { columns, report, reportFailures } from '../output.js';

export function addCacheCommands(program: Command): void {
  program
    .command('get')
    .description("print a key's value, as mcdget would find it")
    .argument('<key>')
    .option('--cached', 'do not run its lookup on a miss')
    .action((key: string, { cached }: { cached?: boolean }, command: Command) =>
      withServices(command, async (services) => {
        const value = await (cached ? readCachedValue : readValue)(services, key);
        const shown = !value
          ? { value: null }
          : isUtf8(value)
            ? { value: value.toString() }
            : { base64: value.toString('base64') };
        report(command, { key, found: value !== undefined, ...shown }, value ?? '', value !== undefined);
      }),
    );

  program
    .command('set')
    .description('store a value')
    .argument('<key>')
    .argument('[value]', 'left out, it is read from standard input')
    .option('--ttl <seconds>', 'in place of cache.defaultTtl', integerIn(0, 2 ** 32 - 1))
    .option('--flags <number>', 'in place of cache.flags', integerIn(0, 2 ** 32 - 1))
    .action(
      (key: string, value: string | undefined, options: { ttl?: number; flags?: number }, command: Command) =>
        withServices(command, async ({ client }) => {
          if (value === undefined && process.stdin.isTTY)
            command.error('error: give the value, or pipe it in');
          const stored = await client.set(key, value ?? (await buffer(process.stdin)), options);
          report(
            command,
            { key, stored },
            stored ? 'stored' : 'not stored: cache.mode is write-once',
            stored,
          );
        }),
    );

  program
    .command('delete')
    .description('delete a key')
    .argument('<key>')
    .action((key: string, _options: object, command: Command) =>
      withServices(command, async (services) => {
        const deleted = await deleteValue(services, key);
        report(command, { key, deleted }, deleted ? 'deleted' : 'not found', deleted);
      }),
    );

  program
    .command('incr')
    .description('add to a counter, and print its new value')
    .argument('<key>')
    .argument('[increment]', 'may be negative (default: 1)', bigintIn(-MAX_UINT64, MAX_UINT64))
    .option('--initial <number>', 'create a missing counter with this value', bigintIn(0n, MAX_UINT64))
    .action((key: string, increment: bigint = 1n, options: { initial?: bigint }, command: Command) =>
      withServices(command, async ({ client }) => {
        const value = await (increment < 0
          ? client.decr(key, -increment, options)
          : client.incr(key, increment, options));
        report(command, { key, value: value ?? null }, String(value ?? 'not found'), value !== undefined);
      }),
    );

  program
    .command('stats')
    .description("print each server's statistics")
    .argument('[group]', 'such as items, slabs or settings')
    .action((group: string | undefined, _options: object, command: Command) =>
      withServices(command, async ({ client }) => {
        const stats = await client.stats(group).catch((error): Record<string, Record<string, string>> => {
          if (!(error instanceof PartialFailure)) throw error;
          reportFailures([...error.failures.values()]);
          return Object.fromEntries(error.results);
        });
        const servers = Object.values(stats);
        const names = [...new Set(servers.flatMap(Object.keys))];
        const rows = names.map((name) => [name, ...servers.map((values) => values[name] ?? '')]);
        report(command, stats, columns([['', ...Object.keys(stats)], ...rows]));
      }),
    );

  program
    .command('locate')
    .description('show a key as it is sent, its server, and the watches and the lookup that cover it')
    .argument('<key>')
    .action((key: string, _options: object, command: Command) =>
      withServices(command, async (services, config) => {
        const location = locate(services, config, key);
        report(command, location, columns(describeLocation(location, location.lookup?.query.trim() ?? '')));
      }),
    );
}
