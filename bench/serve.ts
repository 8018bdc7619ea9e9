// Asterisk on the realtime sample, beside an Asterisk that asks PostgreSQL each time. Contacts go to PostgreSQL in both.
import { parse } from 'yaml';
import { mcdbridge, startDaemon, writeConfig } from '../test/rig/daemon.js';
import { startMemcached } from '../test/rig/memcached.js';
import { connectTo, startPostgres } from '../test/rig/postgres.js';
import { startRegisteringPhone } from '../test/rig/registrar.js';
import { readText } from '../test/support/docs.js';
import { PJSIP_TABLES, pjsipPhones, startRealtimeAsterisk } from '../test/support/realtime.js';
import { spread, table, timed } from './report.js';

const PHONES = 200;
const AT_ONCE = 8;
const LOOKUPS = 500;

const DIALPLAN = `[test]\nexten => s,1,Set(N=0)
  same => n(again),Set(FOUND=\${REALTIME_FIELD(ps_auths,id,$[100 + \${N} % ${PHONES}],auth_type)})
  same => n,Set(N=$[\${N} + 1])\n same => n,GotoIf($[\${N} < ${LOOKUPS} & "\${FOUND}" = "userpass"]?again)
  same => n,UserEvent(Done,Count: \${N})`;

export async function benchServe() {
  const memcached = await startMemcached();
  const { url } = await startPostgres();
  const db = await connectTo(url);
  await db.query(`${PJSIP_TABLES + pjsipPhones(PHONES)} create index on ps_contacts (endpoint); analyze`);
  const { lookups, serve } = parse(readText('adapters/asterisk/sample-realtime.yaml'));
  const file = writeConfig({
    cache: { servers: memcached.address },
    postgres: { url },
    lookups,
    serve,
    listen: { actions: 0 },
  });
  await mcdbridge(['install', '-c', file]);
  const daemon = await startDaemon(file);

  async function contender(actionsPort?: number) {
    const pbx = await startRealtimeAsterisk(url, actionsPort, DIALPLAN);
    const phones = await Promise.all(
      Array.from({ length: AT_ONCE }, () => startRegisteringPhone(pbx.sipPort)),
    );
    const registerAll = () =>
      Promise.all(
        phones.map(async ({ register }, first) => {
          for (let user = 100 + first; user < 100 + PHONES; user += AT_ONCE)
            if ((await register(String(user), '127.0.0.1', 'old +&=%')) !== 200)
              throw new Error('a phone was refused');
        }),
      );
    async function lookUpAll() {
      if (Number((await pbx.call('s@test').reported()).Count) !== LOOKUPS)
        throw new Error('a lookup found nothing');
    }
    return {
      pbx,
      Registrations: async () => (1000 * PHONES) / (await timed(registerAll)),
      'Lookups from the dialplan': async () => (1000 * LOOKUPS) / (await timed(lookUpAll)),
    };
  }
  const both = [await contender(), await contender(daemon.port('actions'))];
  const row = table("Asterisk's realtime, a second", 'Work', '`res_config_pgsql`', '`serve`', 'Ratio');
  for (const work of ['Registrations', 'Lookups from the dialplan']) {
    const [theirs, ours] = [[], []];
    for (const each of both) await each[work]();
    for (let round = 0; round < 3; round++) {
      theirs.push(await both[0][work]());
      ours.push(await both[1][work]());
    }
    row(
      work,
      spread(theirs, 0),
      spread(ours, 0),
      spread(
        ours.map((rate, round) => rate / theirs[round]),
        2,
        '×',
      ),
    );
  }
  await Promise.all([...both.map(({ pbx }) => pbx.stop()), daemon.stop(), db.end()]);
}
