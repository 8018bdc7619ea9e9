// What `refresh` promises, seen from a node that records each command. interop/refresh-switches has the real switches.
import { describe, expect, test } from 'vitest';
import { install, uninstall } from '../../adapters/postgres/index.js';
import { validate } from '../../src/config/fields.js';
import { configSchema } from '../../src/config/schema.js';
import { writeConfig } from '../rig/daemon.js';
import { until } from '../rig/process.js';
import { commandsFor } from '../support/commands.js';
import { ROUTES, sqlSession } from '../support/fixtures.js';
import { absentKamailio, fakeKamailio, OK, refreshing } from '../support/switch-nodes.js';

const RELOAD = ['mtree.reload', 'routes'];
const DELETE = ['htable.delete', 'routes', '{did}'];
const ALL = ['htable.reload', 'routes'];
const CHANGE = `update routes set target = target || '+' where did = '100'`;
const fill = (count) => `insert into routes select 'n' || n from generate_series(1, ${count}) n`;

async function oneNode(entry = { command: RELOAD }, options = {}) {
  const node = await fakeKamailio();
  const rig = await refreshing([{ kamailio: node.url, ...entry }], options);
  /** The commands that a statement leads to. */
  const after = async (statement) => {
    await rig.sql(statement);
    await rig.refreshed();
    return node.calls.splice(0).sort();
  };
  return { node, after, ...rig };
}

describe('what is sent', () => {
  test('each commit reloads; a rollback, an update of no row and one of another column do not', async () => {
    const { after, daemon } = await oneNode({ command: [...RELOAD, 5], columns: ['target'] }, { watch: [] });
    await daemon();
    for (const quiet of [`begin; ${CHANGE}; rollback`, `${CHANGE} and false`, `update routes set note = 'x'`])
      expect(await after(quiet)).toEqual([]);
    for (const change of [CHANGE, fill(3), `delete from routes where did = '200'`, 'truncate routes'])
      expect(await after(change)).toEqual([[...RELOAD, 5]]);
  });

  test.each([
    ['a table', ROUTES],
    [
      'a partitioned table',
      ROUTES.replace(
        'note text)',
        'note text) partition by hash (did); create table p partition of routes for values with (modulus 1, remainder 0)',
      ),
    ],
  ])(
    "objects of %s go by their old and new names, and a row's text stays one argument",
    async (_, schema) => {
      const { after, daemon } = await oneNode(
        { command: ['htable.delete', '{did}', 'to {target}'], all: ALL },
        { schema },
      );
      await daemon();
      const odd = 'a", "b\\\n{did} é😀';
      expect(await after(`update routes set did = $$${odd}$$ where did = '100'`)).toEqual([
        ['htable.delete', '100', 'to alice'],
        ['htable.delete', odd, 'to alice'],
      ]);
      expect(await after(`insert into routes values ('no target')`)).toEqual([]);
      expect(await after(`insert into routes values ('300', repeat('x', 1000))`)).toEqual([ALL]);
      expect(await after('truncate routes')).toEqual([
        ['htable.delete', '200', 'to bob'],
        ['htable.delete', odd, 'to alice'],
        ALL,
      ]);
    },
  );

  test('each command goes with the login of its own entry', async () => {
    const [node, logins] = [await fakeKamailio(), []];
    node.answer = async ([method], { headers }) =>
      logins.push(`${method} ${atob(headers.authorization.slice(6))}`) && OK;
    const { sql, daemon, refreshed } = await refreshing(
      ['a', 'b'].map((name) => ({ kamailio: node.url.replace('//', `//${name}:pw@`), command: [name] })),
    );
    await daemon();
    await sql(CHANGE);
    await refreshed();
    expect(logins.sort()).toEqual(['a a:pw', 'b b:pw']);
  });

  test('a commit during a reload gets a reload of its own', async () => {
    const { node, sql, daemon, drained, refreshed } = await oneNode();
    await daemon();
    const release = node.hold();
    await sql(CHANGE);
    await node.called(1);
    await sql(CHANGE);
    await drained();
    release();
    await refreshed();
    expect([node.calls.length, node.mostAtOnce]).toEqual([2, 1]);
  });

  test('10,000 commits cause a handful of reloads, the last of which sees them all', async () => {
    const { node, sql, url, daemon, refreshed } = await oneNode();
    await Promise.all([daemon(), daemon()]);
    const [reader, seen] = [await sqlSession(url), []];
    node.answer = async () => seen.push(await reader.value('select count(*)::int from routes')) && OK;
    await sql('set synchronous_commit = off');
    const started = performance.now();
    for (let n = 0; n < 10_000; n++) await sql('insert into routes values ($1)', [`n${n}`]);
    const seconds = (performance.now() - started) / 1000;
    await refreshed();
    expect([seen.at(-1), node.mostAtOnce]).toEqual([10_002, 1]);
    expect(seen.length).toBeLessThanOrEqual(4 + seconds / 2);
  }, 120_000);

  test('a table that is swapped in is reloaded, and then watched, with nobody there', async () => {
    const { node, after, daemon, refreshed, sql } = await oneNode({ command: DELETE, all: ALL });
    await daemon();
    await sql(
      `create table next as table routes; alter table routes rename to old; alter table next rename to routes`,
    );
    await node.called(1);
    await refreshed();
    expect(node.calls.splice(0)).toEqual([ALL]);
    expect(await after(CHANGE)).toEqual([['htable.delete', 'routes', '100']]);
    expect(await after('delete from old')).toEqual([]);
  });

  test('changes that no trigger saw are made up for: after a migration, and after a restore', async () => {
    const { node, after, config, daemon, refreshed, sql } = await oneNode({ command: DELETE, all: ALL });
    const running = await daemon();
    await sql(`alter table routes disable trigger user; ${CHANGE}`);
    await install(config);
    await refreshed();
    expect(node.calls.splice(0)).toEqual([ALL]);
    expect(await after(`alter table routes rename did to number; update routes set note = 'x'`)).toEqual([
      ALL,
    ]);
    await running.stop();
    await sql(`update mcd.history set history = 'another'`);
    await daemon();
    await node.called(1);
    expect(node.calls).toEqual([ALL]);
  });
});

describe('daemons that come and go', () => {
  test('after a crash the refresh is sent again, but not while the first may be running', async () => {
    const { node, sql, daemon, refreshed } = await oneNode();
    const first = await daemon();
    const release = node.hold();
    await sql(CHANGE);
    await node.called(1);
    await first.stop('SIGKILL');
    await daemon();
    await until(() => sql.value(`select free_at < now() + interval '5 s' from mcd.refresh_nodes`));
    release();
    await refreshed();
    expect([node.calls.length, node.mostAtOnce]).toEqual([2, 1]);
  });

  test('a reload that outlasts a turn keeps the node, through a reload of the config', async () => {
    const { node, sql, written, daemon, refreshed } = await oneNode();
    const running = await daemon();
    const release = node.hold();
    await sql(CHANGE);
    await node.called(1);
    const lapseAt = await sql.value('select free_at::text from mcd.refresh_nodes');
    writeConfig(
      { ...written, refresh: [{ ...written.refresh[0], timeoutMs: 50_000 }] },
      running.child.spawnargs.at(-1),
    );
    running.signal('SIGHUP');
    await until(() => sql.value(`select now() > $1::timestamptz + '1 s'`, [lapseAt]));
    release();
    await refreshed();
    expect(node.calls.length).toBe(1);
  });

  test('a leader whose config lacks the refresh loses none, and a new node needs no install', async () => {
    const { node, sql, written, daemon, drained, refreshed } = await oneNode();
    const added = await fakeKamailio();
    await daemon({ refresh: [] });
    await sql(CHANGE);
    await drained();
    await daemon({ refresh: [{ ...written.refresh[0], kamailio: [node.url, added.url] }] });
    await refreshed();
    expect([node.calls, added.calls]).toEqual([[RELOAD], [RELOAD]]);
  });

  test.each([{}, { columns: ['target'] }])(
    'correcting an address, with %o, keeps its work; uninstall leaves nothing',
    async (edit) => {
      const [wrong, right] = [await absentKamailio(), await fakeKamailio()];
      const { sql, written, daemon, drained, refreshed } = await refreshing([
        { kamailio: wrong.url, command: RELOAD },
      ]);
      const old = await daemon();
      await sql(CHANGE);
      await drained();
      await old.stop();
      const refresh = [{ ...written.refresh[0], kamailio: right.url, ...edit }];
      const config = validate(configSchema, { ...written, refresh });
      await install(config);
      expect(await install(config, { dryRun: true })).toEqual([]);
      const running = await daemon({ refresh });
      await refreshed();
      expect(right.calls).toEqual([RELOAD]);
      await running.stop();
      await uninstall(config);
      expect(await sql.value(`select to_regnamespace('mcd')`)).toBe(null);
    },
  );
});

describe('a node in trouble', () => {
  test('down, slow or refusing, it holds up nobody else, and is shown', async () => {
    const [down, slow, refusing, sound] = await Promise.all([
      absentKamailio(),
      fakeKamailio(),
      fakeKamailio(),
      fakeKamailio(),
    ]);
    const release = slow.hold();
    refusing.answer = async ([method], { headers }) =>
      method === 'mtree.reload'
        ? { error: { message: `no\ntree ${atob(headers.authorization.slice(6))}` } }
        : OK;
    const withLogin = refusing.url.replace('//', '//admin:hunter%402@');
    const { sql, client, written, daemon, drained, refreshed } = await refreshing(
      [
        { kamailio: [down.url, slow.url, withLogin, sound.url], command: RELOAD },
        { kamailio: withLogin, command: ['dispatcher.reload'] },
      ],
      { listen: { http: 0 } },
    );
    const running = await daemon();
    for (const count of [1, 2]) {
      await client.set('did:100', 'old');
      await sql(CHANGE);
      await drained();
      expect(await client.get('did:100')).toBeUndefined();
      await sound.called(count);
      await until(() => refusing.calls.filter(([method]) => method === 'dispatcher.reload').length === count);
    }

    const { run, json } = commandsFor(written);
    const status = await json('status');
    const about = ({ name }) => status.refresh.find(({ node }) => node === name);
    expect([status.exit, ...[down, slow, refusing, sound].map(about)]).toMatchObject([
      3,
      { waiting: 1, error: expect.stringContaining('ECONNREFUSED') },
      { waiting: 1, error: null, refreshedAt: null },
      { waiting: 1, error: 'no tree admin:***' },
      { waiting: 0, error: null, refreshedAt: expect.any(String) },
    ]);
    const metrics = await (await fetch(`http://127.0.0.1:${running.port('http')}/metrics`)).text();
    expect(metrics).toContain(`mcdbridge_refresh_ok{node="${down.name}"} 0`);
    expect(metrics).toContain(`mcdbridge_refresh_commands_total{node="${sound.name}",outcome="done"} 2`);
    release();
    const printed = await Promise.all(
      [['status'], ['doctor'], ['config'], ['install', '--dry-run']].map((args) => run(...args)),
    );
    expect(printed[1].stdout).toMatch(new RegExp(`${down.name}.*1 refresh has waited`));
    expect([running.output, metrics, ...printed.map(({ output }) => output)].join()).not.toContain('hunter');

    refusing.answer = async () => OK;
    const back = await down.start();
    await run('refresh', 'retry');
    await refreshed();
    expect([back.calls, (await json('status')).exit]).toEqual([[RELOAD], 0]);
    for (const { name } of [down, refusing])
      await until(() => running.logs(`"node":"${name}"`).at(-1).msg === 'a switch is refreshed again');
  });

  test.each([
    ['"try later"', { error: { code: 500, message: 'Ongoing reload' } }],
    ["drouting's failure, which comes as a result", { result: 'failed to load routing data' }],
    ['a web page', '<html>It works</html>'],
    ['JSON that is no reply', 'null'],
  ])('%s is no success', async (_, first) => {
    const { node, after, daemon } = await oneNode();
    node.answer = async () => (node.calls.length === 1 ? first : OK);
    await daemon();
    expect(await after(CHANGE)).toEqual([RELOAD, RELOAD]);
  });

  test("a command that always fails does not starve the node's others", async () => {
    const node = await fakeKamailio();
    node.answer = async ([method]) => (method === 'htable.delete' ? 'no JSON' : OK);
    const { sql, daemon } = await refreshing(
      [DELETE, RELOAD].map((command, at) => ({
        kamailio: node.url,
        command,
        columns: [['target'], ['note']][at],
      })),
    );
    await daemon();
    await sql(CHANGE);
    await node.called(1);
    await sql(`update routes set note = 'x'`);
    await until(() => node.calls.some(([method]) => method === 'mtree.reload'));
    expect(node.calls.length).toBeLessThan(6);
  });

  test('thousands of refused objects do not starve a new one', async () => {
    const { node, sql, daemon, drained } = await oneNode({ command: DELETE });
    node.answer = async ([, , did]) => (did === '100' ? OK : { error: { message: 'no such record' } });
    await daemon();
    await sql(fill(3000));
    await drained();
    // As after some minutes, in which each has been tried.
    await sql(`update mcd.refreshes set refused = true, reason = 'no such record'`);
    await sql(CHANGE);
    await until(() => node.calls.some(([, , did]) => did === '100'), 'the new object', 15_000);
  });

  test('one that says "try later" is not asked about every object', async () => {
    const { node, sql, daemon } = await oneNode({ command: DELETE });
    node.answer = async () => ({ error: { message: 'Ongoing reload' } });
    await daemon();
    await sql(fill(3000));
    await until(() => sql.value('select count(reason)::int from mcd.refreshes'));
    expect(node.calls.length).toBeLessThanOrEqual(30);
  });

  test('one that does not answer in time is given up on, and then left alone for a while', async () => {
    const { node, sql, written, daemon } = await oneNode({ command: RELOAD, timeoutMs: 200 });
    node.hold();
    await daemon();
    await sql(CHANGE);
    await until(() => sql.value('select error from mcd.refresh_nodes'));
    expect(await sql.value(`select free_at > now() + '5 s' from mcd.refresh_nodes`)).toBe(true);
    expect((await commandsFor(written).run('status')).stdout).toContain('no answer within 200 ms');
  });

  test('its waiting objects are bounded, and give way to one refresh of all', async () => {
    const down = await absentKamailio();
    const { sql, daemon, drained, waiting, refreshed } = await refreshing(
      [{ kamailio: down.url, command: DELETE, all: ALL }],
      { watch: [] },
    );
    await daemon();
    await sql(fill(45_000));
    await drained();
    expect(await waiting()).toBeLessThanOrEqual(11_000);
    await sql(`insert into routes select 'm' || n from generate_series(1, ${10_001 - (await waiting())}) n`);
    await drained();
    const node = await down.start();
    await refreshed();
    expect(node.calls).toEqual([ALL]);
  });

  test('with no "all", what cannot be named is reported until there is one, and single objects go on', async () => {
    const { node, sql, written, daemon, waiting, refreshed } = await oneNode({ command: DELETE });
    const running = await daemon();
    await sql(`insert into routes values (repeat('x', 1000))`);
    await until(async () => (await commandsFor(written).run('status')).stdout.includes('an "all" command'));
    await sql(CHANGE);
    await node.called(1);
    // A refresh that is stopped before it is struck off is sent again.
    await until(async () => (await waiting()) === 1);
    await running.stop();
    await daemon({ refresh: [{ ...written.refresh[0], all: ALL }] });
    await refreshed();
    expect(node.calls).toEqual([['htable.delete', 'routes', '100'], ALL]);
  });

  test('a refresh that is not installed is no silent one', async () => {
    const { written } = await oneNode();
    const { json } = commandsFor({ ...written, refresh: [{ ...written.refresh[0], command: DELETE }] });
    expect(await json('status')).toMatchObject({ exit: 3, refresh: [{ installed: false }] });
  });
});
