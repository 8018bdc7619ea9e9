import { execFileSync } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, writeFileSync } from 'node:fs';
import { startMemcached } from '../test/rig/memcached.js';
import { Process } from '../test/rig/process.js';
import { barChart } from './chart.js';
import { clients } from './peers/clients.js';
import { inTurns, isChosen, median, ms, ratio, table, whole } from './report.js';

const BARE = 'bare socket';
const PEERS = Object.keys(clients).filter((name) => name !== 'mcdbridge');

const load = (operation: string, inFlight: number, bytes = 100) => ({ operation, inFlight, bytes });
export const LOADS = {
  'get, 1 in flight': load('get', 1),
  'get, 32 in flight': load('get', 32),
  'set, 32 in flight': load('set', 32),
  'get, 256 in flight': load('get', 256),
  'multi-get of 100 keys': load('getMany', 1),
  'get 10 kB, 1 in flight': load('get', 1, 10_000),
  'get 100 kB, 1 in flight': load('get', 1, 100_000),
  'get 500 kB, 1 in flight': load('get', 1, 500_000),
};

export async function startWorker(name: string, settings: object, servers: string[]) {
  const args = ['--no-warnings', 'bench/peers/worker.js', JSON.stringify({ name, settings, servers })];
  const worker = new Process(process.execPath, args, { stdio: ['ignore', 'pipe', 'pipe', 'ipc'] });
  const died = worker.exited.then(() => Promise.reject(new Error(`${name} ended:\n${worker.output}`)));
  const next = async () =>
    (await Promise.race([once(worker.child, 'message', { signal: AbortSignal.timeout(120_000) }), died]))[0];
  await next();
  return (work: object, seconds: number) => worker.child.send({ ...work, seconds }) && next();
}

export function installPeers() {
  if (!existsSync('bench/peers/node_modules'))
    execFileSync('npm', ['ci', '--ignore-scripts'], { cwd: 'bench/peers', stdio: 'pipe' });
}

export async function benchClient({ chart, only }: { chart?: string; only?: string }) {
  installPeers();
  const memcached = await startMemcached();
  await memcached.raw(`set key:0 0 0 100\r\n${'x'.repeat(100)}\r\n`);
  const workers = {};
  for (const [name, { settings }] of [...Object.entries(clients), [BARE, { settings: [{}] }]]) {
    workers[name] = await Promise.all(settings.map((each) => startWorker(name, each, [memcached.address])));
  }

  const row = table(
    'Commands a second',
    'Load',
    'mcdbridge',
    ...PEERS,
    'Bare socket',
    'Against the best peer',
    'Against the socket',
  );
  const tails = [];
  const charted = [];
  for (const [title, work] of Object.entries(LOADS)) {
    if (!isChosen(title, only)) continue;
    const plain = work.bytes === 100 && work.operation !== 'getMany';
    const p99s = {};
    const contenders = {};
    for (const name of Object.keys(workers).filter((each) => plain || each !== BARE)) {
      // A short trial warms each candidate up, and picks the settings that suit this load.
      const trials = [];
      for (const run of workers[name]) trials.push({ run, ...(await run(work, 0.25)) });
      const { run } = trials.reduce((best, trial) => (trial.rate > best.rate ? trial : best));
      contenders[name] = async () => {
        const { rate, p99 } = await run(work, 0.2);
        p99s[name] = [...(p99s[name] ?? []), p99];
        return rate;
      };
    }
    const rates = await inTurns(5, contenders);
    const best = Math.max(...PEERS.map((name) => rates[name]));
    const [bare, share] = plain
      ? [whole(rates[BARE]), `${whole((100 * rates.mcdbridge) / rates[BARE])}%`]
      : ['', ''];
    row(
      title,
      ...Object.keys(clients).map((name) => whole(rates[name])),
      bare,
      ratio(rates.mcdbridge / best),
      share,
    );
    if (plain) tails.push([title, ...Object.keys(clients).map((name) => ms(median(p99s[name])))]);
    if (plain) charted.push([`${title} (commands a second)`, rates]);
  }
  if (tails.length > 0) {
    const tailRow = table('p99 latency', 'Load', ...Object.keys(clients));
    for (const cells of tails) tailRow(...cells);
  }
  if (chart) writeFileSync(chart, barChart(charted));

  if (isChosen('getBuffer', only)) await benchBuffers(workers.mcdbridge[0], workers.memjs);
  if (only) return;
  await benchSizes(workers.mcdbridge[0]);
  await benchShards(workers.mcdbridge[0]);
}

/** Of the peers, memjs is the one that gives bytes. */
async function benchBuffers(ours, [memjs, memjsNoDelay]) {
  const row = table('Buffers a second', 'Load', 'mcdbridge', 'memjs', 'Ratio');
  const rate = (run) => async () => (await run(load('getBuffer', 1, 500_000), 0.2)).rate;
  const rates = await inTurns(9, { ours: rate(ours), memjs: rate(memjs), noDelay: rate(memjsNoDelay) });
  const best = Math.max(rates.memjs, rates.noDelay);
  row('getBuffer 500 kB, 1 in flight', whole(rates.ours), whole(best), ratio(rates.ours / best));
}

async function benchSizes(run) {
  const row = table('Time by size, 1 in flight', 'Value', 'getBuffer', 'get');
  for (const bytes of [10_000, 100_000, 250_000, 500_000, 1_000_000]) {
    const time = (operation: string) => async () => 1e6 / (await run(load(operation, 1, bytes), 0.2)).rate;
    const times = await inTurns(3, { buffer: time('getBuffer'), text: time('get') });
    row(`${whole(bytes / 1000)} kB`, `${whole(times.buffer)} µs`, `${whole(times.text)} µs`);
  }
}

async function benchShards(onOne) {
  const eight = await Promise.all(Array.from({ length: 8 }, () => startMemcached()));
  const addresses = eight.map(({ address }) => address);
  const onEight = await startWorker('mcdbridge', {}, addresses);
  const row = table('Eight servers against one', 'Load', 'One server', 'Eight servers', 'Ratio');
  for (const title of ['get, 1 in flight', 'get, 256 in flight']) {
    const rate = (run) => async () => (await run(LOADS[title], 0.4)).rate;
    const rates = await inTurns(3, { one: rate(onOne), eight: rate(onEight) });
    row(title, whole(rates.one), whole(rates.eight), ratio(rates.eight / rates.one));
  }
}
