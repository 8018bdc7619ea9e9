// The commands on single keys and servers.

import { isUtf8 } from 'node:buffer';
import { buffer } from 'node:stream/consumers';
import type { Command } from 'commander';
import { readCachedValue } from '../../bridge/cached-value.js';
import { failuresOf } from '../../bridge/health.js';
import { describeLocation, locate } from '../../bridge/locate.js';
import { MAX_UINT64 } from '../../src/client/protocol/protocol.js';
import { ignore } from '../../src/common/errors.js';
import type { Config } from '../../src/config/schema.js';
import { deleteValue, readValue, type Services } from '../../src/lookups/reads/services.js';
import { describeDoubt } from '../../src/trust/audit.js';
import { bigintIn, integerIn } from '../arguments.js';
import { withServices } from '../globals.js';
import { columns, printFailure, report, warn } from '../output.js';

export function addCacheCommands(program: Command): void {
  program
    .command('get')
    .description("print a key's value, as mcdget would find it")
    .argument('<key>')
    .option('--cached', 'do not run its lookup on a miss')
    .action((key: string, { cached }: { cached?: boolean }, command: Command) =>
      withServices(command, async (services, config) => {
        const value = await read(services, config, key, cached);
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
    .command('locate')
    .description('show a key as it is sent, its server, and the watches and the lookup that cover it')
    .argument('<key>')
    .action((key: string, _options: object, command: Command) =>
      withServices(command, async (services, config) => {
        const location = await locate(services, config, key);
        report(command, location, columns(describeLocation(location, location.lookup?.query.trim() ?? '')));
      }),
    );
}

/** A lookup does without memcached in silence, as a call needs. An operator wants to hear of it. */
async function read(
  services: Services,
  config: Config,
  key: string,
  cached = false,
): Promise<Buffer | undefined> {
  const { client, lookups } = services;
  const { lookup, items } = await locate(services, config, key);
  // Without its plan, there is no telling which server has a lookup's value.
  const servers = items.length > 0 ? items.map(({ server }) => server) : undefined;
  const probing = failuresOf(client, lookup ? servers : []);
  const reading = (cached ? readCachedValue : readValue)(services, key);
  const [faults] = await Promise.all([probing, reading.catch(ignore)]);
  if (cached && faults[0]) return (await reading) ?? Promise.reject(faults[0]);
  for (const fault of faults) printFailure(fault);
  const value = await reading;
  if (faults.length > 0 && !lookups?.counts.get(lookup?.key ?? '')?.hits)
    warn('this answer is from PostgreSQL');
  // Where no query has run, a miss may only mean that the value was not looked at.
  if (value === undefined && (cached || !lookup))
    for (const doubt of lookups?.trust.audit.doubts ?? []) warn(`passed over: ${describeDoubt(doubt)}`);
  return value;
}
