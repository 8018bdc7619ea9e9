// The samples of docs/refresh.md, on switches that read their tables from PostgreSQL.
import { once } from 'node:events';
import { readFileSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import { expect, inject, test } from 'vitest';
import { parse } from 'yaml';
import { MANAGERS } from '../../bridge/refresh.js';
import { parseSwitchNode } from '../../src/config/switch-nodes.js';
import { startAsterisk } from '../rig/asterisk.js';
import { FREESWITCH_BIN, startFreeswitch } from '../rig/freeswitch.js';
import { kamailioSchemas, startKamailio } from '../rig/kamailio.js';
import { createDatabase } from '../rig/postgres.js';
import { until } from '../rig/process.js';
import { commandsFor } from '../support/commands.js';
import { codeBlocks } from '../support/docs.js';
import { closing, sqlSession, stopping } from '../support/fixtures.js';
import { refreshing } from '../support/switch-nodes.js';

const [KAMAILIO, ASTERISK, FREESWITCH] = codeBlocks('docs/refresh.md', 'yaml').map(
  (code) => parse(code).refresh,
);

/** The switch needs its tables before it starts, and the config needs the switch's address. */
async function tables(schema: string) {
  const urls = await createDatabase(inject('postgresUrl'));
  const sql = await sqlSession(urls.url);
  await sql(schema);
  return {
    ...urls,
    sql,
    async refresh(entries: object[]) {
      const rig = await refreshing(entries, { urls, schema: '', watch: [] });
      const running = await rig.daemon();
      return { ...rig, running, change: (statement: string) => sql(statement).then(rig.refreshed) };
    },
  };
}

async function findingsOn(kind: string, config) {
  const { findings } = await commandsFor(config).json('doctor');
  return findings
    .filter(({ part }) => part.startsWith(kind))
    .map(({ state, message }) => `${state}: ${message}`);
}

async function sessionOn(kind, node) {
  const connection = new AbortController();
  closing({ close: () => connection.abort() });
  return MANAGERS[kind].open(parseSwitchNode(kind, node), connection.signal);
}

const kamailioScript = (url: string) => `#!KAMAILIO
listen=udp:127.0.0.1:5060
${['pv', 'sl', 'textops', 'db_postgres', 'mtree', 'dispatcher', 'htable'].map((name) => `loadmodule "${name}.so"`).join('\n')}
modparam("mtree|dispatcher", "db_url", "${url}")
modparam("mtree", "mtree", "name=routes;dbtable=mtree;type=0")
modparam("dispatcher", "flags", 0)
modparam("htable", "htable", "seen=>size=4")
${codeBlocks('docs/refresh.md', 'c')[0]}
request_route {
  if (mt_match("routes", "$rU", "0")) append_to_reply("X-Route: $avp(s:tvalue)\\r\\n");
  if (ds_list_exists("2")) append_to_reply("X-Second-Set: yes\\r\\n");
  $var(calls) = $shtinc(seen=>$rU);
  if ($sht(seen=>$rU) == $null) $sht(seen=>$rU) = 1;
  append_to_reply("X-Calls: $sht(seen=>$rU)\\r\\n");
  sl_send_reply("200", "OK");
}`;

const kamailioTables = () =>
  ['standard', 'mtree', 'dispatcher']
    .map((name) => readFileSync(join(kamailioSchemas(), `${name}-create.sql`), 'utf8'))
    .join('\n');

test('two Kamailios reload mtree and dispatcher, and drop one key of an htable', async () => {
  const { url, refresh } = await tables(`${kamailioTables()} create table callers (number text);
    insert into mtree (tprefix, tvalue) values ('49', 'old');
    insert into dispatcher (setid, destination) values (1, 'sip:127.0.0.1:9')`);
  const nodes = [];
  for (const _ of [1, 2]) nodes.push(stopping(await startKamailio(kamailioScript(url), 0)));
  const kamailio = nodes.map(({ port }) => `http://127.0.0.1:${port}/RPC`);
  const entries = [
    ...KAMAILIO,
    { table: 'callers', command: ['htable.delete', 'seen', '{number}'], all: ['htable.flush', 'seen'] },
  ];
  const { change, written, running } = await refresh(entries.map((entry) => ({ ...entry, kamailio })));
  const seen = (header: string, number = '4930') =>
    Promise.all(nodes.map(async ({ sip }) => (await sip('INVITE', number))[header]));

  expect(await seen('X-Route')).toEqual(['old', 'old']);
  await change(`update mtree set tvalue = 'new'`);
  expect(await seen('X-Route')).toEqual(['new', 'new']);

  await change(`insert into dispatcher (setid, destination) values (2, 'sip:127.0.0.1:9')`);
  expect(await seen('X-Second-Set')).toEqual(['yes', 'yes']);
  // dispatcher turns down a second reload within 5 s.
  await change('delete from dispatcher where setid = 2');
  expect(await seen('X-Second-Set')).toEqual([undefined, undefined]);
  expect(nodes[0].child.output).toContain('ongoing reload');

  for (const number of ['1', '2']) await seen('X-Calls', number);
  await change(`insert into callers values ('1'), ('never "seen"')`);
  expect([await seen('X-Calls', '1'), await seen('X-Calls', '2')]).toEqual([
    ['1', '1'],
    ['2', '2'],
  ]);
  expect(running.logs('refresh')).toEqual([]);

  const mistyped = [
    { ...KAMAILIO[0], kamailio: kamailio[0] },
    { ...KAMAILIO[1], kamailio: kamailio[0], command: ['dispatcher.relaod'] },
  ];
  expect(await findingsOn('kamailio', { ...written, refresh: mistyped })).toEqual([
    'ok: offers mtree.reload',
    'problem: it does not offer dispatcher.relaod',
  ]);
});

test('a malformed dispatcher row costs three reloads, and a gateway that is then marked down stays down', async () => {
  const { url, sql, refresh } = await tables(`${kamailioTables()}
    insert into mtree (tprefix, tvalue) values ('49', 'old');
    insert into dispatcher (setid, destination) values (1, 'sip:127.0.0.1:9')`);
  const script = kamailioScript(url).replace('"flags", 0', '"reload_delta", 1');
  const node = stopping(await startKamailio(script, 0));
  const kamailio = `http://127.0.0.1:${node.port}/RPC`;
  const rpc = (method: string, ...params) =>
    fetch(kamailio, { method: 'POST', body: JSON.stringify({ jsonrpc: '2.0', id: 1, method, params }) }).then(
      (response) => response.text(),
    );
  const { change, written, running } = await refresh([{ ...KAMAILIO[1], kamailio }]);
  const { json } = commandsFor(written);

  await sql(`insert into dispatcher (setid, destination) values (2, 'sip:127.0.0.1:9'), (2, 'sip:[bad')`);
  await until(() => running.logs('refused; held').length > 0, 'the last try', 30_000);
  expect((await node.sip('INVITE', '1'))['X-Second-Set']).toBe('yes');
  await rpc('dispatcher.set_state', 'i', 1, 'sip:127.0.0.1:9');
  expect(await json('refresh')).toMatchObject({
    exit: 3,
    refused: [{ command: 'dispatcher.reload', held: true, reason: 'Reload Failed' }],
  });
  expect(await sql.value('select due_at::text from mcd.refreshes')).toBe('infinity');
  expect(await rpc('dispatcher.list')).toMatch(/"FLAGS":\s*"IX"/);
  expect(running.logs('a refresh is refused').length).toBe(3);

  await change(`delete from dispatcher where destination = 'sip:[bad'`);
  expect(await rpc('dispatcher.list')).not.toMatch(/"FLAGS":\s*"IX"/);
  expect((await json('status')).exit).toBe(0);
});

test("Asterisk's memory cache drops the endpoint that changed", async () => {
  const { url, refresh } = await tables(`create table ps_endpoints (id text primary key, context text);
    insert into ps_endpoints values ('alice', 'old'), ('bob', 'old')`);
  const { hostname, port, pathname, username, password } = new URL(url);
  const pbx = stopping(
    await startAsterisk(
      '[test]\nexten => _[a-z].,1,UserEvent(Done,Found: ${AST_SORCERY(res_pjsip,endpoint,${EXTEN},context)})',
      {
        modules:
          `res_config_pgsql res_sorcery_config res_sorcery_memory res_sorcery_astdb res_sorcery_realtime
        res_sorcery_memory_cache res_pjproject res_pjsip func_sorcery`.split(/\s+/),
        configs: {
          res_pgsql: `[general]\ndbhost=${hostname}\ndbport=${port}\ndbname=${pathname.slice(1)}\ndbuser=${username}\ndbpass=${password}`,
          extconfig: '[settings]\nps_endpoints => pgsql,general',
          // Asterisk 22.10 crashes on a memory_cache with no options.
          sorcery:
            '[res_pjsip]\nendpoint/cache=memory_cache,maximum_objects=100\nendpoint=realtime,ps_endpoints',
          pjsip: '',
        },
      },
    ),
  );
  const { change, written, running } = await refresh([
    { ...ASTERISK[0], asterisk: pbx.manager, columns: ['id'] },
  ]);
  const contexts = () =>
    Promise.all(['alice', 'bob'].map(async (name) => (await pbx.call(`${name}@test`).reported()).Found));

  expect(await contexts()).toEqual(['old', 'old']);
  await change(`update ps_endpoints set context = 'unseen'`);
  await change(
    `begin; delete from ps_endpoints where id = 'alice'; insert into ps_endpoints values ('alice', 'new'), ('not cached', ''); commit`,
  );
  expect(await contexts()).toEqual(['new', 'old']);
  // It cannot go in a header, so the whole cache is expired.
  await change(`insert into ps_endpoints values (e'x\\r\\n\\r\\nAction: Logoff', '')`);
  expect(await contexts()).toEqual(['new', 'unseen']);
  expect(running.logs('refresh')).toEqual([]);

  expect(await findingsOn('asterisk', written)).toEqual([
    'ok: offers SorceryMemoryCacheExpireObject and SorceryMemoryCacheExpire',
    expect.stringMatching(/^ok: nothing waits; last refreshed/),
  ]);
  const locked = [{ ...written.refresh[0], asterisk: { ...pbx.manager, password: 'wrong' } }];
  expect(await findingsOn('asterisk', { ...written, refresh: locked })).toContain(
    'problem: cannot log in: Authentication failed',
  );
});

test("a command of Asterisk's console that reloads nothing is no success", async () => {
  const pbx = stopping(
    await startAsterisk('', {
      modules: `res_sorcery_config res_sorcery_memory res_sorcery_astdb res_sorcery_memory_cache res_pjproject
        res_pjsip`.split(/\s+/),
      configs: {
        sorcery: '[res_pjsip]\naor/cache=memory_cache,full_backend_cache=yes\naor=memory',
        pjsip: '',
      },
    }),
  );
  const session = await sessionOn('asterisk', pbx.manager);
  for (const [line, reason] of [
    ['module reload pbx_config.so'],
    ['dialplan reload'],
    ['module reload app_absent.so', "No such module 'app_absent.so'"],
    ['module reload pbx_config.so res_agi.so', "The module 'res_agi.so' does not support reloads"],
    ['sorcery memory cache expire res_pjsip/aor alice', 'Due to full backend caching'],
    ['dialplan relaod', 'No such command'],
  ])
    expect
      .soft(await session.run(['Command', `Command: ${line}`]), line)
      .toEqual(
        reason ? { outcome: 'refused', reason: expect.stringContaining(reason) } : { outcome: 'done' },
      );
});

test.skipIf(!FREESWITCH_BIN)(
  'a reload that FreeSWITCH starts with +OK and then fails is no success',
  async () => {
    const session = await sessionOn('freeswitch', stopping(await startFreeswitch('')).eventSocket);
    expect(await session.run(['reload', 'mod_curl'])).toEqual({ outcome: 'done' });
    for (const name of ['mod_commands', 'mod_absent'])
      expect(await session.run(['reload', name])).toMatchObject({ outcome: 'refused' });
  },
);

test.skipIf(!FREESWITCH_BIN)('a reloadxml that cannot load the XML is no success', async () => {
  const { eventSocket, configFile } = stopping(await startFreeswitch(''));
  const session = await sessionOn('freeswitch', eventSocket);
  const sound = readFileSync(configFile, 'utf8');
  writeFileSync(configFile, sound.replace('</section>', '</sektion>'));
  expect(await session.run(['reloadxml'])).toEqual({
    outcome: 'refused',
    reason: expect.stringMatching(/^\+OK \[\[error near line/),
  });
  writeFileSync(configFile, sound);
  expect(await session.run(['reloadxml'])).toEqual({ outcome: 'done' });
});

test.skipIf(!FREESWITCH_BIN)("FreeSWITCH's directory cache drops the user who changed", async () => {
  const { url, refresh } = await tables(`create table users (username text, domain text, plan text);
    insert into users values ('ann', 'a.example', 'old'), ('bob', 'a.example', 'old')`);
  const [reader, asked] = [await sqlSession(url), []];
  const directory = createServer(async (request, response) => {
    const user = new URLSearchParams(await text(request)).get('user');
    asked.push(user);
    response.end(`<document type="freeswitch/xml"><section name="directory"><domain name="a.example">
      <user id="${user}" cacheable="true"><variables>
        <variable name="plan" value="${await reader.value('select plan from users where username = $1', [user])}"/>
      </variables></user></domain></section></document>`);
  });
  await once(closing(directory).listen(0, '127.0.0.1'), 'listening');
  const pbx = stopping(
    await startFreeswitch('', undefined, { directoryUrl: `http://127.0.0.1:${directory.address().port}/` }),
  );
  const { change, running } = await refresh([{ ...FREESWITCH[0], freeswitch: pbx.eventSocket }]);
  const plans = () =>
    Promise.all(['ann', 'bob'].map((user) => pbx.api(`user_data ${user}@a.example var plan`)));

  expect([await plans(), await plans(), asked.splice(0)]).toEqual([
    ['old', 'old'],
    ['old', 'old'],
    ['ann', 'bob'],
  ]);
  await change(`update users set plan = 'new' where username = 'ann'`);
  expect([await plans(), asked.splice(0)]).toEqual([['new', 'old'], ['ann']]);
  await change(`insert into users values (e'x\\n\\napi global_setvar injected=yes\\n', 'a.example')`);
  expect([await plans(), asked, await pbx.api('global_getvar injected')]).toEqual([
    ['new', 'old'],
    ['ann', 'bob'],
    expect.not.stringContaining('yes'),
  ]);
  expect(running.logs('refresh')).toEqual([]);
});
