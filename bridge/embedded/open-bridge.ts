import { z } from 'zod';
import { withSession } from '../../adapters/postgres/connection/index.js';
import { requirePostgres } from '../../adapters/postgres/install/index.js';
import type { Client } from '../../src/client/client.js';
import { ignore, SetupError } from '../../src/common/errors.js';
import type { Logger } from '../../src/common/log.js';
import { flag, section, validate } from '../../src/config/fields.js';
import { type LoadedConfig, loadConfig, parseConfig, type WrittenConfig } from '../../src/config/load.js';
import { logNotes } from '../../src/config/notes.js';
import type { Config, PostgresConfig } from '../../src/config/schema.js';
import { BridgeCore } from '../core/core.js';
import { QUERY_TIMEOUT_MS } from '../health.js';
import { answeringClient, logClientEvents } from '../open-services.js';
import { Bridge } from './bridge.js';
import { Installer } from './installer.js';
import { Warnings } from './warnings.js';

/** How long opening waits for the changes that were queued while no invalidator ran. */
const BACKLOG_WAIT_MS = 1000;

/** For `openBridge`. */
export interface BridgeOptions {
  /** Does what `mcdbridge install` does first. Defaults to false. */
  install?: boolean;
  /**
   * Has `install` log and leave out a lookup, watch or refresh that does not fit the database, in place of rejecting.
   * Old code can then start after a migration, and only the reads of that lookup fail. Defaults to false.
   */
  skipInvalid?: boolean;
  /** Runs an invalidator in this process. Any number may, beside daemons or without. Defaults to false. */
  invalidate?: boolean;
  /**
   * False needs no memcached and no schema `mcd`: every read goes to PostgreSQL, `install` and `invalidate` do nothing,
   * and `settled` is true at once. For tests and laptops. Defaults to true.
   */
  cache?: boolean;
  /** A pino logger fits. Left out, faults are process warnings. */
  log?: Logger;
}

const isLogger = (log: unknown) =>
  ['debug', 'info', 'warn', 'error'].every((level) => typeof Object(log)[level] === 'function');

// A misspelt `invalidate` would leave the cache stale in silence.
const optionsSchema = section({
  install: flag().default(false),
  skipInvalid: flag().default(false),
  invalidate: flag().default(false),
  cache: flag().default(true),
  log: z.custom<Logger>(isLogger, { error: 'expected the methods debug, info, warn and error' }).optional(),
});

/**
 * Opens the cache and its lookups, from a config file's path or a config object. It opens no listener. Rejects for a
 * fault in the set-up, and leaves nothing running then. A store that is down is waited for in the background.
 * @example
 * const bridge = await openBridge('mcdbridge.yaml', { install: true, invalidate: true });
 * const user = await bridge.getJson<User>('user:42');
 * await bridge.close();
 */
export async function openBridge(
  source: string | WrittenConfig | LoadedConfig,
  options: BridgeOptions = {},
): Promise<Bridge> {
  const warnings = new Warnings();
  const { install, skipInvalid, invalidate, cache, log = warnings } = validate(optionsSchema, options);
  const { notes, ...config } = typeof source === 'string' ? await loadConfig(source) : parseConfig(source);
  logNotes(log, notes);
  if (!cache) return openUncached(config, log);
  if (install || invalidate) requirePostgres(config);
  else if (config.postgres) await checkLogin(config.postgres);

  const core = await BridgeCore.create(config, { log, invalidate });
  const client = lastingClient(core, config, log);
  const installer = install ? new Installer(config, log, skipInvalid) : undefined;
  await installer?.start();
  await core.start(config, {
    changed({ cache }) {
      if (cache.servers !== client.config.servers) client.setServers(cache.servers);
    },
    stop: () => Promise.all([installer?.stop(), client !== core.client && client.close()]).then(ignore),
  });
  if (core.invalidatorState === 'active' || core.invalidatorState === 'standby')
    await core.source?.settled(BACKLOG_WAIT_MS).catch(ignore);
  warnings.opened();
  return new Bridge(core, client);
}

async function openUncached(written: Config, log: Logger): Promise<Bridge> {
  const lookups = written.lookups.map((lookup) => ({ ...lookup, preload: false }));
  const config = { ...written, lookups, cache: { ...written.cache, discovery: undefined, servers: [] } };
  if (config.postgres) await checkLogin(config.postgres);
  const core = await BridgeCore.create(config, { log, invalidate: false });
  await core.start(config, {});
  return new Bridge(core, core.client, false);
}

/** Rejects for a wrong password or database, as the installer and the invalidator do, but not for an outage. */
async function checkLogin({ url }: PostgresConfig): Promise<void> {
  await withSession(url, 'login check', QUERY_TIMEOUT_MS, async () => {}).catch((error) => {
    if (error instanceof SetupError) throw error;
  });
}

/** The core replaces its client with each discovered list, and a program holds on to the one that it was given. */
function lastingClient(core: BridgeCore, written: Config, log: Logger): Client {
  if (written.cache.discovery === undefined) return core.client;
  const client = answeringClient(core.config.cache);
  logClientEvents(client, log);
  return client;
}
