// The package as users get it, outside the checkout.
import { execFileSync } from 'node:child_process';
import { cpSync, existsSync, readdirSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, test } from 'vitest';
import { parse } from 'yaml';
import { PACKAGE_ROOT } from '../../src/common/package.js';
import { agi } from '../rig/agi.js';
import { debianBinary } from '../rig/binaries.js';
import { writeConfig } from '../rig/daemon.js';
import { freePort, Process, tempFolder, until } from '../rig/process.js';
import { readText } from '../support/docs.js';
import { bridge, stopping } from '../support/fixtures.js';

const run = (cwd, command, ...args) => execFileSync(command, args, { cwd, encoding: 'utf8', stdio: 'pipe' });

/** A copy of the working tree, so that packing does not rebuild dist/ under the other tests. */
function copyOfSource() {
  const folder = tempFolder();
  for (const file of run(PACKAGE_ROOT, 'git', 'ls-files', '-co', '--exclude-standard').trim().split('\n')) {
    if (existsSync(join(PACKAGE_ROOT, file))) cpSync(join(PACKAGE_ROOT, file), join(folder, file));
  }
  return folder;
}

const CONSUMER = `
import { createClient, loadConfig, type Services } from 'mcdbridge';
import { startAgiAgent } from 'mcdbridge/asterisk';
import { openBridge } from 'mcdbridge/bridge';
import { MemcachedError } from 'mcdbridge/client';
import { HangupWatcher, startEslAgent } from 'mcdbridge/freeswitch';
import { startGateway } from 'mcdbridge/kamailio';
import { Invalidator, startSqlLink } from 'mcdbridge/postgres';

const services: Services = { client: createClient((await loadConfig('mcdbridge.yaml')).cache) };
const bridge = await openBridge('mcdbridge.yaml');
const value: string | undefined = await bridge.get('did:4930100');
// @ts-expect-error: a number is no value
export const wrong = () => services.client.set('k', 5);
console.log(value, [startAgiAgent, MemcachedError, HangupWatcher, startEslAgent, startGateway, Invalidator, startSqlLink].length);
await Promise.all([services.client.close(), bridge.close()]);
`;

/** Installs into an empty database with the config of docker-compose.yml, changes a row, and sees the change. */
async function expectMainJob(project, bin) {
  const { url, sql, memcached, drained } = await bridge({
    schema: readText('deploy/compose/schema.sql'),
    watch: [],
  });
  await sql('drop schema mcd cascade');
  const port = await freePort();
  const config = readText('deploy/compose/mcdbridge.yaml')
    .replace('0.0.0.0:4573', port)
    .replace(/0\.0\.0\.0:\d+/g, '0');
  writeConfig(config, join(project, 'mcdbridge.yaml'));
  const options = { cwd: project, env: { DATABASE_URL: url, MEMCACHED_SERVERS: memcached.address } };
  for (const args of [['init', 'starter.yaml'], ['install']]) {
    const command = new Process(bin, args, options);
    expect(await command.exited, command.output).toBe(0);
  }
  const daemon = stopping(new Process(bin, ['run'], options));
  await daemon.ready(() => daemon.output.includes('"ready"'));
  expect((await agi(port, 'mcdget,V,did:4930100')).V).toBe('PJSIP/alice');
  await sql(`update routes set target = 'PJSIP/carol'`).then(() => drained());
  await until(async () => (await agi(port, 'mcdget,V,did:4930100')).V === 'PJSIP/carol');
  return options;
}

const sources = {
  'npm pack'(source) {
    const [{ filename, files }] = JSON.parse(run(source, 'npm', 'pack', '--json'));
    const paths = files.map(({ path }) => path);
    expect(paths).toEqual(
      expect.arrayContaining([
        'LICENSE',
        'config.schema.json',
        'adapters/asterisk/mcdbridge.conf',
        'adapters/freeswitch/sample.xml',
        'deploy/mcdbridge.service',
      ]),
    );
    expect(paths.filter((path) => /^(test|bench|demo|src|\.)|(?<!\.d)\.ts$/.test(path))).toEqual([]);
    return join(source, filename);
  },
  'a git URL'(source) {
    run(
      source,
      'sh',
      '-c',
      'git init -q && git add -A && git -c user.name=test -c user.email=test@example.com commit -qm copy',
    );
    return `git+file://${source}`;
  },
};

test.each(Object.keys(sources))(
  'installed from %s, it runs the main job and its types resolve',
  { timeout: 400_000 },
  async (name) => {
    const project = tempFolder();
    writeFileSync(join(project, 'package.json'), '{"type":"module"}');
    run(project, 'npm', 'install', '--prefer-offline', sources[name](copyOfSource()));
    const options = await expectMainJob(project, join(project, 'node_modules/.bin/mcdbridge'));
    writeFileSync(join(project, 'consumer.ts'), CONSUMER);
    run(
      project,
      join(PACKAGE_ROOT, 'node_modules/.bin/tsc'),
      '--strict',
      '--module',
      'nodenext',
      '--target',
      'es2022',
      'consumer.ts',
    );
    const consumer = new Process(process.execPath, ['consumer.js'], options);
    expect([await consumer.exited, consumer.output]).toEqual([0, 'PJSIP/carol 7\n']);
  },
);

test('installed globally from a git URL, it runs the main job', { timeout: 400_000 }, async () => {
  const prefix = tempFolder();
  run(
    prefix,
    'npm',
    'install',
    '-g',
    '--prefix',
    prefix,
    '--prefer-offline',
    sources['a git URL'](copyOfSource()),
  );
  await expectMainJob(tempFolder(), join(prefix, 'bin/mcdbridge'));
});

test("the Dockerfile's build steps, run without Docker, give a working program", {
  timeout: 400_000,
}, async () => {
  const source = copyOfSource();
  const [buildStage, finalStage] = readText('Dockerfile')
    .replaceAll('\\\n', '')
    .split(/^FROM .*$/m)
    .slice(1);
  for (const [, step] of buildStage.matchAll(/^RUN (.*)$/gm)) run(source, 'sh', '-c', step);
  await expectMainJob(tempFolder(), join(source, 'package/dist/cli/main.js'));
  expect(finalStage).toMatch(/^USER node$/m);
});

test('docker-compose.yml mounts files that exist, checks health, and publishes on loopback only', () => {
  const { install, ...lasting } = parse(readText('docker-compose.yml'), { merge: true }).services;
  for (const { ports = [], volumes = [], depends_on = {}, healthcheck } of Object.values(lasting)) {
    expect(healthcheck.test[0]).toBe('CMD');
    for (const port of ports) expect(port).toMatch(/^127\.0\.0\.1:/);
    for (const volume of volumes)
      expect(readdirSync(dirname(volume.split(':')[0]))).toContain(volume.split(':')[0].split('/').at(-1));
    expect(['install', ...Object.keys(lasting)]).toEqual(expect.arrayContaining(Object.keys(depends_on)));
  }
  expect(install.command).toEqual(['install']);
});

test.each([
  ['the systemd unit', () => new Process('systemd-analyze', ['verify', 'deploy/mcdbridge.service']), ''],
  [
    'the alert rules',
    () => new Process(debianBinary('promtool', ['prometheus']).path, ['check', 'rules', 'deploy/alerts.yml']),
    'SUCCESS',
  ],
])('%s pass their own checker', async (_, start, expected) => {
  const checker = start();
  expect([await checker.exited, checker.output]).toEqual([
    0,
    expected ? expect.stringContaining(expected) : expect.not.stringContaining('mcdbridge'),
  ]);
});
