// The main job on real, throwaway servers. `--stay` keeps them running.
import { deepStrictEqual } from 'node:assert';
import { createClient } from '../src/index.js';
import { agi } from '../test/rig/agi.js';
import { mcdbridge, startDaemon, writeConfig } from '../test/rig/daemon.js';
import { startMemcached } from '../test/rig/memcached.js';
import { connectTo, startPostgres } from '../test/rig/postgres.js';
import { runScript, until } from '../test/rig/process.js';

const DID = '4930100';
const KEY = `did:${DID}`;

const TABLE = `
  create table routes (did text primary key, target text not null);
  insert into routes values ('4930100', 'PJSIP/alice'), ('4930101', 'PJSIP/bob'), ('4930102', 'PJSIP/support')`;

const config = (memcached: string, url: string) => `
cache:
  servers: [${memcached}]
postgres:
  url: ${url}
watch:
  - table: public.routes
    keys: ["did:{did}"]
lookups:
  - key: "did:{did}"
    query: select target from routes where did = $1
    ttl: 300
listen: { agi: 0, esl: 0, http: 0 }
`;

let steps = 0;
const step = (title: string) => console.log(`\n${++steps}. ${title}`);
const show = (text: string) => console.log(`   ${text}`);

async function demo(stay: boolean) {
  step('Start PostgreSQL and memcached, install the triggers, run the daemon');
  const [postgres, memcached] = [await startPostgres(), await startMemcached()];
  const db = await connectTo(postgres.url);
  await db.query(TABLE);
  const file = writeConfig(config(memcached.address, postgres.url));
  const installed = await mcdbridge(['install', '-c', file]);
  if (installed.code !== 0) throw new Error(installed.output);
  const daemon = await startDaemon(file);
  await until(() => daemon.logs('this invalidator is active').length);
  const client = createClient({ servers: memcached.address });
  const agent = `agi://127.0.0.1:${daemon.port('agi')}`;
  show(
    `PostgreSQL on port ${postgres.port}, memcached on ${memcached.port}, FastAGI on ${daemon.port('agi')}`,
  );

  async function call(request: string, expected: Record<string, string>) {
    const variables = await agi(daemon.port('agi'), request);
    const set = Object.entries(variables).map(([name, value]) => `${name}=${value}`);
    show(`AGI(${agent}/${request})  ->  ${set.join(' ')}`);
    deepStrictEqual(variables, expected);
  }
  function sql(text: string) {
    show(`psql> ${text};`);
    return db.query(text);
  }

  async function expectCached(value: string) {
    deepStrictEqual(await client.get(KEY), value);
    show(`memcached has ${KEY} = ${value}`);
  }

  step('A call looks a number up. The miss runs the query, and its answer is cached');
  await call(`mcdget,TARGET,${KEY}`, { TARGET: 'PJSIP/alice', MCDRESULT: '0' });
  await expectCached('PJSIP/alice');

  step('The row changes, and the next call sees it');
  await sql(`update routes set target = 'PJSIP/carol' where did = '${DID}'`);
  const committed = performance.now();
  await until(async () => (await client.get(KEY)) === undefined, 'the key to go', 5000);
  show(`${KEY} was gone ${(performance.now() - committed).toFixed(1)} ms after the commit`);
  await call(`mcdget,TARGET,${KEY}`, { TARGET: 'PJSIP/carol', MCDRESULT: '0' });

  step('A rollback changes nothing');
  await sql(`begin; update routes set target = 'PJSIP/nobody' where did = '${DID}'; rollback`);
  // The outbox keeps its order, so once this has arrived, anything from the rollback would have too.
  await db.query(`select mcd.memcache_set('marker', 'here')`);
  await until(() => client.get('marker'));
  await expectCached('PJSIP/carol');

  step('Count calls');
  await call('mcdcounterset,calls,0', { MCDRESULT: '0' });
  for (const COUNT of ['1', '2', '3']) await call('mcdcounter,COUNT,calls,1', { COUNT, MCDRESULT: '0' });

  await Promise.all([client.close(), db.end()]);
  console.log('\nEvery step gave what it should.');
  if (!stay) return;
  console.log(`
Still running; Ctrl-C stops and removes everything. The config is ${file}

  psql ${postgres.url}
    update routes set target = 'PJSIP/dave' where did = '${DID}';

  Asterisk:
    exten => _X.,1,AGI(${agent}/mcdget,TARGET,did:\${EXTEN})
     same => n,Verbose(0,\${MCDRESULT} \${TARGET})

  FreeSWITCH:
    <action application="set" data="mcd_action=mcdget"/>
    <action application="set" data="mcd_key=did:\${destination_number}"/>
    <action application="socket" data="127.0.0.1:${daemon.port('esl')} full"/>
    <action application="log" data="INFO \${MCDRESULT} \${MCDVALUE}"/>`);
  await daemon.exited;
}

await runScript(() => demo(process.argv.includes('--stay')));
