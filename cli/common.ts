import type { Command } from 'commander';
import { loadConfig } from '../src/config/load.js';
import type { Config } from '../src/config/schema.js';

export const Exit = { OK: 0, FAILED: 1, USAGE: 2 } as const;

export function configOf(command: Command): Promise<Config> {
  return loadConfig(command.optsWithGlobals<{ config: string }>().config);
}
