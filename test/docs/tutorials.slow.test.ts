// Follows each tutorial as a reader would. The files, the commands and what they must print all come from the page.
import { mkdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, inject, test } from 'vitest';
import { PACKAGE_ROOT } from '../../src/common/package.js';
import { debianBinary } from '../rig/binaries.js';
import { CLI } from '../rig/daemon.js';
import { kamailioBinary, kamailioFolders } from '../rig/kamailio.js';
import { freePort, Process, tempFolder } from '../rig/process.js';
import { readText } from '../support/docs.js';
import { ownMemcached, stopping } from '../support/fixtures.js';

/** The blocks of a page's numbered sections, each with the words before it and the output that is shown after it. */
function stepsOf(page: string) {
  const numbered = page.slice(page.search(/^## 1\. /m));
  return [...numbered.matchAll(/(.*?)^```(\w+)\n(.*?)^```\n(?:\n```text\n(.*?)^```\n)?/gms)].map(
    ([, words, language, code, shown]) => ({ words: words.replace(/\s+/g, ' '), language, code, shown }),
  );
}

/** What "Before you start" leaves a reader with: a project folder, and the programs on PATH. */
function workplace() {
  const cwd = tempFolder();
  const bin = join(cwd, 'node_modules/.bin');
  mkdirSync(bin, { recursive: true });
  symlinkSync(PACKAGE_ROOT, join(cwd, 'node_modules/mcdbridge'));
  const { home, modules } = kamailioFolders();
  const [kamailio, sipsak] = [kamailioBinary(), debianBinary('sipsak')];
  const programs = {
    mcdbridge: `exec '${process.execPath}' '${CLI}'`,
    kamailio: `LD_LIBRARY_PATH='${home}:${kamailio.env.LD_LIBRARY_PATH ?? '/usr/lib'}' exec '${kamailio.path}' -L '${[...modules].join(':')}'`,
    sipsak: `LD_LIBRARY_PATH='${sipsak.env.LD_LIBRARY_PATH ?? '/usr/lib'}' exec '${sipsak.path}'`,
  };
  for (const [name, command] of Object.entries(programs))
    writeFileSync(join(bin, name), `#!/bin/sh\n${command} "$@"\n`, { mode: 0o755 });
  // npx must never look for the package in a registry.
  return { cwd, env: { PATH: `${bin}:${process.env.PATH}`, npm_config_offline: 'true' } };
}

/** The page, with our servers and free ports in place of the reader's. */
async function onOurServers(page: string) {
  const ports = { 5432: new URL(inject('postgresUrl')).port, 11211: (await ownMemcached()).port };
  for (const port of [3000, 5070, 8085, 9464]) ports[port] = await freePort();
  return readText(page)
    .replace(new RegExp(`\\b(${Object.keys(ports).join('|')})\\b`, 'g'), (port) => ports[port])
    .replaceAll('sudo -u postgres psql', `psql ${inject('postgresUrl')}`)
    .replaceAll('/usr/sbin/kamailio', 'kamailio');
}

/** Kamailio prints its port before it binds it, so ask the kernel. The other programs say "ready". */
function isReady(output: string) {
  const port = output.match(/udp: .*:(\d+)/)?.[1];
  if (!port) return /\bready\b/.test(output);
  return readFileSync('/proc/net/udp', 'utf8').includes(
    `0100007F:${Number(port).toString(16).toUpperCase()} `,
  );
}

test.each(['docs/tutorial-call.md', 'docs/tutorial-node.md'])('%s does what it says', async (page) => {
  const text = await onOurServers(page);
  const options = workplace();
  const exports: string[] = [];
  const terminals: Process[] = [];
  const shell = (code: string) =>
    new Process('sh', ['-ec', [...exports, code].join('\n')], { ...options, stopSignal: 'SIGINT' });
  async function run(code: string) {
    const command = shell(code);
    expect(await command.exited, `${code}\n${command.output}`).toBe(0);
    return command.output.replaceAll('\r\n', '\n');
  }

  let compared = 0;
  for (const { words, language, code, shown } of stepsOf(text)) {
    if (words.includes('Ctrl-C')) for (const terminal of terminals.splice(0)) await terminal.stop();
    const file = words.match(/Save (?:this|it) as `(.+)`: $/)?.[1];
    if (file) {
      writeFileSync(join(options.cwd, file), code);
      continue;
    }
    expect(language, code).toBe('sh');
    if (words.includes('leave it running')) {
      const terminal = stopping(shell(`exec ${code}`));
      terminals.push(await terminal.ready(() => isReady(terminal.output)));
      continue;
    }
    const output = await run(code);
    exports.push(...(code.match(/^export .*/gm) ?? []));
    if (shown) {
      expect(output, code).toBe(shown);
      compared++;
    }
  }
  expect([compared, terminals]).toEqual([text.match(/^```text$/gm).length, []]);
});
