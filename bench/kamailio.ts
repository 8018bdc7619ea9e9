import { mcdbridge, startDaemon, writeConfig } from '../test/rig/daemon.js';
import { kamailioSchemas, startKamailio } from '../test/rig/kamailio.js';
import { startMemcached } from '../test/rig/memcached.js';
import { connectTo, startPostgres } from '../test/rig/postgres.js';
import { loadDeck, RATE_LOOKUP, ROUTE, untilFull } from './deck.js';
import { dial, forTime, IN_FLIGHT } from './dial.js';
import { median, ms, spread, table, whole } from './report.js';

const DECK = 1_000_000;
const WORKERS = 8;
const ROUNDS = 3;
const ROUND_MS = 700;

/** The deck's prefixes have 3 to 9 digits. */
const longestPrefix = (prefixOf: (length: number) => string) =>
  `${ROUTE} where r.prefix in (${[3, 4, 5, 6, 7, 8, 9].map(prefixOf)}) order by length(r.prefix) desc, r.cents limit 1`;

/** sqlops prepares nothing, but a function keeps its plan. */
const FUNCTION = `create function route(number text) returns text language plpgsql stable
  set plan_cache_mode = force_generic_plan
  as $$ begin return (${longestPrefix((length) => `left(number, ${length})`)}); end $$`;

const script = (modules: string, findRoute: string) => `#!KAMAILIO
listen=udp:127.0.0.1:5060
loadmodule "pv.so"
loadmodule "sl.so"
loadmodule "textops.so"
${modules}
request_route {
  $var(route) = "";
  if (is_method("INVITE")) { ${findRoute} }
  append_to_reply("X-Route: $var(route)\\r\\n");
  sl_send_reply("302", "Moved Temporarily");
}
`;

const bySql = (url: string, query: string) =>
  script(
    `loadmodule "db_postgres.so"\nloadmodule "sqlops.so"\nmodparam("sqlops", "sqlcon", "db=>${url}")`,
    `sql_query("db", "${query}", "found"); $var(route) = $dbr(found=>[0,0]); sql_result_free("found");`,
  );

const BY_GATEWAY = script(
  `loadmodule "memcached.so"\nmodparam("memcached", "servers", "127.0.0.1:11212")\nmodparam("memcached", "timeout", 3000)`,
  '$var(route) = $mct(rate:$rU);',
);

const byHttp = (port: number) =>
  script(
    `loadmodule "http_client.so"
modparam("http_client", "keep_connections", 1)
modparam("http_client", "httpcon", "mcd=>http://127.0.0.1:${port};timeout=3")`,
    'http_connect("mcd", "mcdget?key=rate:$rU", "$var(route)");',
  );

export async function benchKamailio() {
  // Its package has db_postgres.
  kamailioSchemas();
  const memcached = await startMemcached();
  const { url } = await startPostgres({ shared_buffers: '512MB', max_wal_size: '8GB' });
  const db = await connectTo(url);
  const deck = await loadDeck(db, DECK);
  await db.query(FUNCTION);
  const written = {
    cache: { servers: memcached.address },
    postgres: { url },
    lookups: [RATE_LOOKUP],
    listen: { gateway: 0, actions: 0 },
  };
  const file = writeConfig(written);
  await mcdbridge(['install', '-c', file]);
  const daemon = await startDaemon(file);
  const scripts = {
    '`sqlops`, the query': bySql(
      url,
      longestPrefix((length) => `'$(rU{s.substr,0,${length}})'`),
    ),
    '`sqlops`, the query in a PL/pgSQL function': bySql(url, `select route('$rU')`),
    'The gateway, `$mct`': BY_GATEWAY,
    '`http_client`': byHttp(daemon.port('actions')),
  };
  const switches = [];
  for (const [name, text] of Object.entries(scripts))
    switches.push({ name, ...(await startKamailio(text, daemon.port('gateway'), { workers: WORKERS })) });
  const stores = async () => Number(/total_items (\d+)/.exec(await memcached.raw('stats\r\n'))?.[1]);

  const row = table(
    `Least-cost routing over ${whole(DECK)} prefixes: ${WORKERS} workers, ${IN_FLIGHT} calls in flight, each number a new one`,
    'Dialled',
    'Route from',
    'Calls a second',
    'Against the query',
    'Against the function',
    'p99',
    'Stores in memcached a call',
  );
  const compare = async (dialled: string, nextRange: () => string) => {
    const rounds = switches.map(() => [] as { rate: number; p99: number; stores: number }[]);
    for (let round = 0; round < ROUNDS; round++) {
      for (const [at, { port }] of switches.entries()) {
        const before = await stores();
        const { calls, ...speed } = await dial(port, deck, forTime(ROUND_MS, nextRange));
        rounds[at].push({ ...speed, stores: ((await stores()) - before) / calls });
      }
    }
    for (const [at, { name }] of switches.entries()) {
      const all = (field: 'rate' | 'p99' | 'stores', of = at) => rounds[of].map((each) => each[field]);
      const rates = all('rate');
      const against = (peer: number) =>
        spread(
          rates.map((rate, round) => rate / all('rate', peer)[round]),
          2,
          '×',
        );
      row(
        dialled,
        name,
        spread(rates, 0),
        against(0),
        against(1),
        ms(median(all('p99'))),
        median(all('stores')).toFixed(2),
      );
    }
  };
  // Each worker connects.
  for (const { port } of switches) await dial(port, deck, forTime(300, deck.someRange));
  await compare('Any prefix, cold cache', deck.someRange);
  const preloaded = { ...written, lookups: [{ ...RATE_LOOKUP, preload: true }] };
  writeConfig(preloaded, file);
  daemon.signal('SIGHUP');
  await untilFull(preloaded);
  for (const { port } of switches) await dial(port, deck, forTime(500, deck.someRange));
  await compare('Any prefix, with `preload`', deck.someRange);
  await Promise.all([...switches.map(({ stop }) => stop()), daemon.stop(), db.end()]);
}
