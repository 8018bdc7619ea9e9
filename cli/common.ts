import { existsSync } from 'node:fs';
import type { Command } from 'commander';
import { PostgresLookupSource } from '../adapters/postgres/index.js';
import { withDiscoveredServers } from '../src/client/admin/discovery.js';
import { Client } from '../src/client/client.js';
import { SetupError } from '../src/common/errors.js';
import { type Logger, silentLogger } from '../src/common/log.js';
import { type LoadedConfig, loadConfig } from '../src/config/load.js';
import type { Config } from '../src/config/schema.js';
import { type LookupSource, Lookups } from '../src/lookups/lookups.js';
import type { Services } from '../src/lookups/services.js';

export const Exit = {
  OK: 0,
  FAILED: 1,
  USAGE: 2,
  /** The command worked, and the answer is no: a miss, a refusal, a problem found. */
  NO: 3,
} as const;

export const DEFAULT_CONFIG = 'mcdbridge.yaml';

export interface GlobalOptions {
  config?: string;
  json?: boolean;
}

export const globalsOf = (command: Command) => command.optsWithGlobals<GlobalOptions>();

export function configSource(command: Command): string {
  const { MCDBRIDGE_CONFIG, LIBMEMCACHED } = process.env;
  const source =
    globalsOf(command).config ??
    MCDBRIDGE_CONFIG ??
    (existsSync(DEFAULT_CONFIG) ? DEFAULT_CONFIG : LIBMEMCACHED);
  if (!source)
    throw new SetupError(`there is no ${DEFAULT_CONFIG} here; name a file with -c, or run "mcdbridge init"`);
  return source;
}

export function configOf(command: Command): Promise<LoadedConfig> {
  return loadConfig(configSource(command));
}

/** Prints the data under --json, and otherwise the text. */
export function report(command: Command, data: unknown, text: string | Buffer, yes = true): void {
  const json = () =>
    JSON.stringify(data, (_, value) => (typeof value === 'bigint' ? String(value) : value), 2);
  const output = globalsOf(command).json ? json() : text;
  if (output.length > 0) process.stdout.write(Buffer.concat([Buffer.from(output), Buffer.from('\n')]));
  if (!yes) process.exitCode ??= Exit.NO;
}

/** For servers that a command had to leave out. What the others gave is still reported. */
export function reportFailures(failures: Error[]): void {
  for (const { message } of failures) console.error(`mcdbridge: ${message}`);
  if (failures.length > 0) process.exitCode = Exit.FAILED;
}

/** Rows as columns that line up. */
export function columns(rows: string[][]): string {
  const width = (at: number) =>
    Math.max(...rows.map((row) => (at < row.length - 1 ? (row[at]?.length ?? 0) : 0)));
  return rows
    .map((row) =>
      row
        .map((cell, at) => cell.padEnd(width(at)))
        .join('  ')
        .trimEnd(),
    )
    .join('\n');
}

/** For a daemon that has no servers yet, and so no cache to trust or doubt. */
function unaudited(source: LookupSource): LookupSource {
  return { timeoutMs: source.timeoutMs, query: source.query.bind(source) };
}

/** The client and the lookups of one config. Nothing connects until it is used. */
export class OpenServices implements Services {
  readonly client: Client;
  readonly source: PostgresLookupSource | undefined;
  readonly lookups: Lookups | undefined;

  constructor({ cache, postgres, lookups, watch }: Config, log: Logger = silentLogger) {
    this.client = new Client(cache);
    this.source = postgres && new PostgresLookupSource(postgres);
    const source = this.source && (cache.servers.length > 0 ? this.source : unaudited(this.source));
    this.lookups = source && new Lookups(this.client, source, lookups, { log, watch });
  }

  async close(): Promise<void> {
    await Promise.all([this.client.close(), this.source?.close()]);
  }
}

export async function withServices(
  command: Command,
  use: (services: OpenServices, config: LoadedConfig) => Promise<void>,
): Promise<void> {
  const loaded = await configOf(command);
  // An operator asks about a key's own server, and wants to hear when it fails.
  const cache = { ...(await withDiscoveredServers(loaded.cache)), failover: false, errorsAsMisses: false };
  const services = new OpenServices({ ...loaded, cache });
  await use(services, { ...loaded, cache }).finally(() => services.close());
}
