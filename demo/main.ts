// The main job on real, throwaway servers. `--stay` keeps them running.
import { deepStrictEqual } from 'node:assert';
import { setTimeout as sleep } from 'node:timers/promises';
import { ignore } from '../src/common/errors.js';
import { agi } from '../test/rig/agi.js';
import { mcdbridge, startDaemon, writeConfig } from '../test/rig/daemon.js';
import { startMemcached } from '../test/rig/memcached.js';
import { connectTo, queryOnce, startPostgres } from '../test/rig/postgres.js';
import { runScript, until } from '../test/rig/process.js';
import { seeded } from '../test/rig/random.js';

const TABLES = `
  create table users (id int primary key, device text not null, note text);
  create table numbers (did text primary key, owner int not null references users);
  create index on numbers (owner);
  insert into users values (1, 'PJSIP/alice'), (2, 'PJSIP/bob');
  insert into numbers values ('4930100', 1), ('4930101', 2);
  create table routes (prefix text primary key, trunk text not null);
  insert into routes values ('33', 'france'), ('49', 'germany'), ('4930', 'berlin')`;

const config = (memcached: string, url: string) => `
cache:
  servers: [${memcached}]
postgres:
  url: ${url}
lookups:
  - key: "did:{did}"
    query: select u.device from numbers n join users u on u.id = n.owner where n.did = $1
    watch: auto
  - key: "route:{number}"
    query: select trunk from routes where prefix = $1
    longestPrefix: routes.prefix
    watch: auto
listen: { agi: 0, esl: 0, http: 0 }
`;

let steps = 0;
const step = (title: string) => console.log(`\n${++steps}. ${title}`);
const show = (text: string) => console.log(`   ${text}`);

async function demo(stay: boolean) {
  step('Start PostgreSQL and memcached, install the triggers, run the daemon');
  const [postgres, memcached] = [await startPostgres(), await startMemcached()];
  const db = await connectTo(postgres.url);
  await db.query(TABLES);
  const file = writeConfig(config(memcached.address, postgres.url));
  const installed = await mcdbridge(['install', '-c', file]);
  if (installed.code !== 0) throw new Error(installed.output);
  const daemon = await startDaemon(file);
  await until(() => daemon.logs('this invalidator is active').length);
  const page = (path: string) =>
    fetch(`http://127.0.0.1:${daemon.port('http')}${path}`, { signal: AbortSignal.timeout(10_000) });
  await until(async () => (await page('/readyz')).ok, 'the daemon to trust the cache');
  const agent = `agi://127.0.0.1:${daemon.port('agi')}`;
  show(
    `PostgreSQL on port ${postgres.port}, memcached on ${memcached.port}, FastAGI on ${daemon.port('agi')}`,
  );

  async function call(request: string, expected: Record<string, string>, remark = '') {
    const variables = await agi(daemon.port('agi'), request);
    const set = Object.entries(variables).map(([name, value]) => `${name}=${value}`);
    show(`AGI(${agent}/${request})  ->  ${set.join(' ')}${remark}`);
    deepStrictEqual(variables, expected);
  }

  async function hits() {
    const metrics = await page('/metrics');
    const counts = (await metrics.text()).matchAll(/^mcdbridge_lookup_reads_total.*outcome="hit"\} (\d+)/gm);
    return [...counts].reduce((sum, [, count]) => sum + Number(count), 0);
  }

  /** The daemon's own count of hits shows where the answer came from. */
  async function lookUp(key: string, TARGET: string, source: 'cache' | 'query') {
    const before = await hits();
    await call(`mcdget,TARGET,${key}`, { TARGET, MCDRESULT: '0' }, `  (from the ${source})`);
    deepStrictEqual((await hits()) > before ? 'cache' : 'query', source);
  }

  async function sql(text: string) {
    show(`psql> ${text};`);
    await db.query(text);
    await until(async () => (await db.query('select from mcd.backlog')).rowCount === 0, 'delivery', 5000);
  }

  step('"mcdbridge explain" shows what install has worked out from the two queries');
  const explained = await mcdbridge(['explain', '-c', file]);
  if (explained.code !== 0) throw new Error(explained.output);
  for (const line of explained.stdout.trimEnd().split('\n')) show(line);

  step('A call looks a number up through a join. The miss runs the query, and its answer is cached');
  await lookUp('did:4930100', 'PJSIP/alice', 'query');
  await lookUp('did:4930101', 'PJSIP/bob', 'query');
  await lookUp('did:4930100', 'PJSIP/alice', 'cache');

  step('A row of the joined table changes. The next call sees it, and the other number stays cached');
  await sql(`update users set device = 'PJSIP/carol' where id = 1`);
  await lookUp('did:4930100', 'PJSIP/carol', 'query');
  await lookUp('did:4930101', 'PJSIP/bob', 'cache');

  step('A rollback clears nothing, and nor does a column that the query does not read');
  await sql(`begin; update users set device = 'PJSIP/nobody'; rollback`);
  await sql(`update users set note = 'on holiday'`);
  await lookUp('did:4930100', 'PJSIP/carol', 'cache');

  step('Route by longest prefix. A number that was never dialled needs no query');
  await lookUp('route:4930555123', 'berlin', 'query');
  await lookUp('route:4930777456', 'berlin', 'cache');
  await lookUp('route:4989123456', 'germany', 'query');

  step('A longer prefix is added, and the next call takes it');
  await sql(`insert into routes values ('4930777', 'premium')`);
  await lookUp('route:4930777456', 'premium', 'query');

  step('Count calls');
  await call('mcdcounterset,calls,0', { MCDRESULT: '0' });
  for (const COUNT of ['1', '2', '3']) await call('mcdcounter,COUNT,calls,1', { COUNT, MCDRESULT: '0' });

  console.log('\nEvery step gave what it should.');
  await db.end();
  if (!stay) return;
  console.log(`
Still running; Ctrl-C stops and removes everything. The config is ${file}

  The status page, with a little traffic to look at:
    http://127.0.0.1:${daemon.port('http')}/

  psql ${postgres.url}
    update users set device = 'PJSIP/dave' where id = 1;

  Asterisk:
    exten => _X.,1,AGI(${agent}/mcdget,TARGET,did:\${EXTEN})
     same => n,Verbose(0,\${MCDRESULT} \${TARGET})

  FreeSWITCH:
    <action application="set" data="mcd_action=mcdget"/>
    <action application="set" data="mcd_key=did:\${destination_number}"/>
    <action application="socket" data="127.0.0.1:${daemon.port('esl')} full"/>
    <action application="log" data="INFO \${MCDRESULT} \${MCDVALUE}"/>`);
  await keepBusy(daemon, postgres.url);
}

/** About 20 calls and 2 changes a second. Whoever tries an outage will see some of them fail. */
async function keepBusy(daemon, url: string) {
  const keys = [
    'did:4930100',
    'did:4930101',
    'did:4930199',
    'route:4930',
    'route:4989',
    'route:3314',
    'route:4420',
  ];
  const { pick, below } = seeded(1);
  for (let turn = 1; daemon.alive; turn++) {
    const key = pick(keys);
    await agi(daemon.port('agi'), `mcdget,TARGET,${key}${key.startsWith('route') ? below(1e6) : ''}`).catch(
      ignore,
    );
    if (turn % 10 === 0)
      await queryOnce(url, `update routes set trunk = 'france ${turn}' where prefix = '33'`).catch(ignore);
    await sleep(50);
  }
}

await runScript(() => demo(process.argv.includes('--stay')));
