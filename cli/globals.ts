// The options that every command takes, and what they name.
import { existsSync } from 'node:fs';
import type { Command } from 'commander';
import { blameEndpoint } from '../bridge/failures.js';
import { OpenServices } from '../bridge/open-services.js';
import { withDiscoveredServers } from '../src/client/admin/discovery.js';
import { SetupError } from '../src/common/errors.js';
import { type LoadedConfig, loadConfig } from '../src/config/load.js';

export const DEFAULT_CONFIG = 'mcdbridge.yaml';

export interface GlobalOptions {
  config?: string;
  json?: boolean;
}

export const globalsOf = (command: Command) => command.optsWithGlobals<GlobalOptions>();

function configSource(command: Command): string {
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

export async function withServices<T>(
  command: Command,
  use: (services: OpenServices, config: LoadedConfig) => Promise<T>,
): Promise<T> {
  const loaded = await configOf(command);
  // An operator asks about a key's own server, and wants to hear when it fails.
  const cache = {
    ...(await withDiscoveredServers(loaded.cache).catch(blameEndpoint(loaded.cache))),
    failover: false,
    errorsAsMisses: false,
  };
  const services = new OpenServices({ ...loaded, cache });
  return await use(services, { ...loaded, cache }).finally(() => services.close());
}
