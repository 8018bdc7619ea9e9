import { dirname, resolve } from 'node:path';
import type { z } from 'zod';
import { isOptionString, recognise, withImport } from '../client/importers/index.js';
import type { Environment } from '../client/importers/source.js';
import type { Path } from '../client/options/complaints.js';
import { isMapping } from '../client/options/fields.js';
import { isPem } from '../client/options/tls.js';
import { ConfigError, type Problem } from '../common/config-error.js';
import { readTextFile } from '../common/text-file.js';
import { validate } from './fields.js';
import { type Config, configSchema } from './schema.js';
import { unreachableLookups } from './unreachable.js';
import { parseYaml, type YamlFile } from './yaml.js';

export interface LoadOptions {
  /** Where `${NAME}` and LIBMEMCACHED are looked up. Defaults to the process's environment. */
  env?: Environment;
}

/** What `loadConfig` gives: a checked config, with notes on it. */
export type LoadedConfig = Config & {
  /** Settings that have no effect here, and text that looks like a mistake. */
  notes: Problem[];
};

/** A config as a program writes it: the keys of the file, with the same defaults and shorthands. */
export type WrittenConfig = z.input<typeof configSchema>;

const FILE_KEYS = [
  'actions.tls.cert',
  'actions.tls.key',
  'cache.import',
  'cache.tls.ca',
  'cache.tls.cert',
  'cache.tls.key',
  'postgres.linkTls.cert',
  'postgres.linkTls.key',
];

/**
 * Reads our own file, another tool's, or a libmemcached option string. Rejects with a ConfigError that names the
 * file, the line and the key.
 *
 * @example
 * const config = await loadConfig('mcdbridge.yaml');
 * const client = createClient(config.cache);
 */
export async function loadConfig(
  source: string,
  { env = process.env }: LoadOptions = {},
): Promise<LoadedConfig> {
  const file = read(source, env);
  const { slips = [] } = file;
  try {
    const config = check(file, env);
    return { ...config, notes: [...slips, ...config.notes] };
  } catch (error) {
    // A slip is the likely cause, and says more than what comes of it.
    throw slips.length > 0 && error instanceof ConfigError
      ? new ConfigError(...slips, ...error.problems)
      : error;
  }
}

/** Checks an object as `loadConfig` checks a file. What that has returned is valid here too. */
export function parseConfig(given: WrittenConfig | LoadedConfig): LoadedConfig {
  let data: unknown = given;
  if (isMapping(data) && Array.isArray(data.notes)) {
    const { notes: _, ...settings } = data;
    data = settings;
  }
  return check({ data, placeOf: () => ({}) }, process.env);
}

function check({ data, placeOf }: YamlFile, env: Environment): LoadedConfig {
  if (!isMapping(data) || !isMapping(data.cache ?? {}))
    return { ...validate(configSchema, data, placeOf), notes: [] };
  const { options, notes, fileOf } = withImport(data.cache, env);
  const placeOrImport = (path: Path) => {
    const file = path[0] === 'cache' && fileOf(String(path[1]));
    return file ? { file } : placeOf(path);
  };
  const config = validate(configSchema, { ...data, cache: options }, placeOrImport);
  if (config.cache.udp) {
    const message = 'has no effect on the daemon, the commands or openBridge: they always use TCP';
    notes.push({ ...placeOrImport(['cache', 'udp']), key: 'cache.udp', message });
  }
  for (const [index, message] of unreachableLookups(config.lookups))
    notes.push({ ...placeOf(['lookups', index, 'key']), key: `lookups[${index}].key`, message });
  return { ...config, notes };
}

function read(source: string, env: Environment): YamlFile {
  const text = isOptionString(source) ? undefined : readTextFile(source);
  if (text === undefined || recognise(source, text)) {
    return { data: { cache: { import: source } }, placeOf: () => ({ file: text && source }) };
  }
  const yaml = parseYaml(text, source, env);
  for (const key of FILE_KEYS) resolvePath(yaml.data, key.split('.'), dirname(source));
  return yaml;
}

/** Paths in the file are relative to the file. */
function resolvePath(data: unknown, [name = '', ...rest]: string[], folder: string): void {
  if (!isMapping(data)) return;
  const value = data[name];
  if (rest.length > 0) resolvePath(value, rest, folder);
  else if (typeof value === 'string' && value && !isPem(value) && !isOptionString(value))
    data[name] = resolve(folder, value);
}
