import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { stringify } from 'yaml';
import { PACKAGE_ROOT } from '../../src/common/package.js';
import { Process, tempFolder } from './process.js';

export const CLI = join(PACKAGE_ROOT, 'dist/cli/main.js');

export function writeConfig(config: object | string, file = join(tempFolder(), 'mcdbridge.yaml')) {
  writeFileSync(file, typeof config === 'string' ? config : stringify(config));
  return file;
}

/** Runs a command of the built CLI to its end. */
export async function mcdbridge(args: string[], { cli = CLI, ...options } = {}) {
  const command = new Process(process.execPath, [cli, ...args], options);
  let stdout = '';
  command.child.stdout?.on('data', (text) => {
    stdout += text;
  });
  return { code: await command.exited, stdout, output: command.output };
}

/** `mcdbridge run`, once it is ready. Listeners on port 0 get a free one, which `port` tells. */
export async function startDaemon(configFile: string, { cli = CLI, ...options } = {}) {
  const daemon = new Process(process.execPath, [cli, 'run', '-c', configFile], options);
  const logs = (message: string) =>
    daemon.output
      .split('\n')
      .slice(0, -1)
      .filter((line) => line.startsWith('{') && line.includes(message))
      .map((line) => JSON.parse(line));
  await daemon.ready(() => logs('"msg":"ready"').length);
  const [{ listen }] = logs('"msg":"ready"');
  return Object.assign(daemon, {
    logs,
    run: (...args: string[]) => mcdbridge([...args, '-c', configFile], { cli }),
    port: (name: string) => Number(listen[name].split(':').at(-1)),
  });
}

export type Daemon = Awaited<ReturnType<typeof startDaemon>>;
