// The carrier's call of Kamailio's sample, beside the same steps on sqlops. Each call is admitted, released and redirected.
import { parse } from 'yaml';
import { mcdbridge, startDaemon, writeConfig } from '../test/rig/daemon.js';
import { kamailioSchemas, startKamailio } from '../test/rig/kamailio.js';
import { startMemcached } from '../test/rig/memcached.js';
import { connectTo, startPostgres } from '../test/rig/postgres.js';
import { readText } from '../test/support/docs.js';
import { untilFull } from './deck.js';
import { dial, forTime, IN_FLIGHT } from './dial.js';
import { spread, table } from './report.js';

const WORKERS = 8;
const SAMPLE = readText('adapters/kamailio/sample-carrier.cfg');

const ROWS = `insert into accounts values (1, 30000, 1000000, 1e9); insert into addresses values ('127.0.0.1', 1);
  insert into blocked select generate_series(9000, 9999); insert into prices select generate_series(100, 999), 0.0125;
  insert into ported select 40000000000000 + 99991 * n::int8, '4000' || n from generate_series(1, 100000) n;
  insert into carriers values (1, 'a'), (2, 'b'), (3, 'c');
  insert into rates select n, id, id from generate_series(400000, 499999) n, carriers;`;

/** Limits that several switches share have to be in the database. They need not survive a crash, and memcached's do not. */
const LIMITS = `create unlogged table calls (account int, id text primary key);
  create unlogged table used (account int primary key, channels int, second timestamptz, calls int, hour timestamptz, spend numeric);
  insert into used values (1, 0, now(), 0, now(), 0);
  create function admit(who int, call text, price numeric) returns int language plpgsql as $$ begin
    update used set channels = used.channels + 1, second = date_trunc('second', now()), hour = date_trunc('hour', now()),
      calls = case when second = date_trunc('second', now()) then calls else 0 end + 1,
      spend = case when hour = date_trunc('hour', now()) then spend else 0 end + price
    from accounts a where a.id = who and account = who and used.channels < a.channels and calls < calls_a_second and spend < spend_an_hour;
    if found then insert into calls values (who, call); end if;
    return found::int;
  end $$;
  create function release(call text) returns int language plpgsql as $$ begin
    with ended as (delete from calls where id = call returning account)
    update used set channels = channels - 1 from ended where used.account = ended.account;
    return 0;
  end $$`;

const prefixesOf = (variable: string) =>
  [3, 4, 5, 6, 14].map((length) => `'$(${variable}{s.substr,0,${length}})'`).join();
const query = (sql: string, then = '') => `sql_query("db", "${sql}", "r"); ${then} sql_result_free("r");`;
const REPLY = 'append_to_reply("X-Route: $var(routes)\\r\\n"); sl_send_reply("302", "Moved Temporarily");';
const ONLY_INVITES = 'if (!is_method("INVITE")) { sl_send_reply("403", "Forbidden"); exit; }';
const HEAD = SAMPLE.slice(0, SAMPLE.indexOf('request_route'));

/** With as few queries as it has requests: one to screen, one to route and admit, and one to release. */
const bySql = (url: string, oneByOne: boolean) => {
  const screening = [
    `select account from addresses where address = '$si'`,
    `select count(*) from blocked where prefix in (${prefixesOf('rU')})`,
    `select coalesce((select lrn from ported where number in (${prefixesOf('rU')}) order by length(number) desc limit 1), '$rU')`,
    `select price::text from prices where prefix in (${prefixesOf('rU')}) order by length(prefix) desc limit 1`,
  ];
  const admitting = [
    `select string_agg(host, ',' order by cents, host) from (select distinct on (r.carrier) c.host, r.cents from rates r join carriers c on c.id = r.carrier where r.prefix in (${prefixesOf('var(lrn)')}) and c.active order by r.carrier, length(r.prefix) desc) best`,
    `select admit($var(id), '$ci', $var(price))`,
  ];
  const run = (selects: string[], names: string[]) => {
    const keep = (name: string, column: number) => `$var(${name}) = $dbr(r=>[0,${column}]);`;
    return oneByOne
      ? selects.map((select, at) => query(select, keep(names[at], 0))).join('\n')
      : query(`select ${selects.map((select) => `(${select})`)}`, names.map(keep).join(' '));
  };
  return `${HEAD}loadmodule "db_postgres.so"\nloadmodule "sqlops.so"\nmodparam("sqlops", "sqlcon", "db=>${url}")
    request_route { ${ONLY_INVITES}
      ${run(screening, ['id', 'blocked', 'lrn', 'price'])} ${run(admitting, ['routes', 'admitted'])}
      if ($var(blocked) != 0 || $var(admitted) != 1) $var(routes) = "refused";
      ${query(`select release('$ci')`)} ${REPLY} }`;
};

const byBatch = (port: number) =>
  `${HEAD.replace(':8085', `:${port}`)}request_route { ${ONLY_INVITES} route(SCREEN); route(ADMIT); route(RELEASE); ${REPLY} }
  ${SAMPLE.slice(SAMPLE.indexOf('route[SCREEN]'), SAMPLE.indexOf('route[NEXT_CARRIER]'))}`;

export async function benchCarrier() {
  // Its package has db_postgres.
  kamailioSchemas();
  const memcached = await startMemcached();
  const { url } = await startPostgres({ shared_buffers: '512MB' });
  const db = await connectTo(url);
  await db.query(readText('adapters/kamailio/sample-carrier.sql') + ROWS + LIMITS);
  await db.query('vacuum analyze');
  const { lookups } = parse(readText('adapters/kamailio/sample-carrier.yaml'));
  const written = {
    cache: { servers: memcached.address },
    postgres: { url },
    lookups,
    listen: { actions: 0 },
  };
  const file = writeConfig(written);
  await mcdbridge(['install', '-c', file]);
  const daemon = await startDaemon(file);
  await untilFull(written);

  const scripts = {
    '`sqlops`, seven queries': bySql(url, true),
    '`sqlops`, joined into three': bySql(url, false),
    'The sample, three requests': byBatch(daemon.port('actions')),
  };
  const switches = [];
  for (const text of Object.values(scripts))
    switches.push(await startKamailio(text, 0, { workers: WORKERS }));
  let calls = 0;
  const deck = { newNumber: (range) => range + String(++calls).padStart(8, '0'), routeOf: () => 'a,b,c' };
  const someRange = () => String(400_000 + Math.floor(Math.random() * 100_000));
  const rates = switches.map(() => []);
  // The first two rounds warm up.
  for (let round = -2; round < 3; round++)
    for (const [at, { port }] of switches.entries()) {
      const { rate } = await dial(port, deck, forTime(1500, someRange));
      if (round >= 0) rates[at].push(rate);
    }
  const row = table(
    `A carrier's call: ${WORKERS} workers, ${IN_FLIGHT} in flight`,
    'By',
    'Calls a second',
    'Ratio',
  );
  for (const [at, name] of Object.keys(scripts).entries())
    row(
      name,
      spread(rates[at], 0),
      spread(
        rates[at].map((rate, round) => rate / rates[0][round]),
        2,
        '×',
      ),
    );
  await Promise.all([...switches.map(({ stop }) => stop()), daemon.stop(), db.end()]);
}
