import { validate } from './fields.js';
import { type Config, configSchema } from './schema.js';
import { readTextFile } from './text-file.js';
import { type Environment, parseYaml } from './yaml.js';

export interface LoadOptions {
  /** Where `${NAME}` is looked up. Defaults to the process's environment. */
  env?: Environment;
}

/** Reads and validates a config file. Rejects with a ConfigError that names the file, line and key. */
export async function loadConfig(file: string, { env = process.env }: LoadOptions = {}): Promise<Config> {
  const { data, placeOf } = parseYaml(readTextFile(file), file, env);
  return validate(configSchema, data, placeOf);
}
