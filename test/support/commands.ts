import { mcdbridge, writeConfig } from '../rig/daemon.js';

/** Runs commands of the built CLI with one config. */
export function commandsFor(config) {
  const file = writeConfig(config);
  const run = (...args) => mcdbridge([...args, '-c', file]);
  const json = async (...args) =>
    run(...args, '--json').then(({ code, stdout }) => ({ exit: code, ...JSON.parse(stdout) }));
  return { run, json };
}
