// What becomes of a refresh that a node refuses, and what `mcdbridge refresh` does about it.
import { expect, test } from 'vitest';
import { startDaemon, writeConfig } from '../rig/daemon.js';
import { oldRelease } from '../rig/old-release.js';
import { until } from '../rig/process.js';
import { commandsFor } from '../support/commands.js';
import { stopping } from '../support/fixtures.js';
import { fakeKamailio, OK, refreshing } from '../support/switch-nodes.js';

const RELOAD = ['mtree.reload', 'routes'];
const DELETE = ['htable.delete', 'routes', '{did}'];
const ALL = ['htable.reload', 'routes'];
const FAILED = { error: { message: 'Reload Failed' } };
const LATER = { error: { message: 'Ongoing reload' } };
const change = (did = '100') => `update routes set target = target || '+' where did = '${did}'`;

async function refusing(entry: object, count = 1) {
  const nodes = await Promise.all(Array.from({ length: count }, () => fakeKamailio()));
  for (const node of nodes) node.answer = async () => FAILED;
  const rig = await refreshing([{ kamailio: nodes.map(({ url }) => url), ...entry }], {
    listen: { http: 0 },
  });
  const running = await rig.daemon();
  const held = (rows: number) =>
    until(
      async () =>
        rows === (await rig.sql.value(`select count(*)::int from mcd.refreshes where due_at = 'infinity'`)),
      `${rows} held refreshes`,
      20_000,
    );
  return { ...rig, ...commandsFor(rig.written), node: nodes[0], nodes, running, held };
}

test('it gets three tries, whatever "try later" comes between, and is shown until a commit mends it', async () => {
  const { node, sql, held, run, json, running, refreshed } = await refusing({ command: RELOAD });
  const shown = [];
  node.answer = async () => {
    shown.push(await sql.value('select max(reason) from mcd.refreshes where refused'));
    return node.calls.length === 2 ? LATER : FAILED;
  };
  await sql(change());
  await held(1);
  expect(shown.slice(1)).toEqual(Array(3).fill('Reload Failed'));
  const page = async (path) => (await fetch(`http://127.0.0.1:${running.port('http')}${path}`)).text();
  expect(await json('status')).toMatchObject({ exit: 3, refresh: [{ held: 1, error: 'Reload Failed' }] });
  expect(await page('/metrics')).toContain(`mcdbridge_refresh_held{node="${node.name}"} 1`);
  expect(await page('/page/report')).toContain('Reload Failed; 1 held');
  expect(node.calls.length).toBe(4);
  expect((await run('doctor')).stdout).toMatch(/1 held.*\n.*"mcdbridge refresh" lists/);

  node.answer = async () => OK;
  await sql(change());
  await refreshed();
});

test('a commit during the last try is not held with it', async () => {
  const { node, sql, drained, refreshed } = await refusing({ command: RELOAD });
  node.answer = async () => {
    if (node.calls.length === 3) await sql(change()).then(() => drained());
    return node.calls.length <= 4 ? FAILED : OK;
  };
  await sql(change());
  await refreshed();
  expect(node.calls.length).toBe(5);
});

test('any commit releases a held "all", which then makes up for the held objects', async () => {
  const { node, sql, held, json, refreshed } = await refusing({ command: DELETE, all: ALL });
  await sql(change());
  await sql(`insert into routes values (repeat('x', 1000))`);
  await held(2);
  node.answer = async ([method]) => (method === ALL[0] || node.calls.at(-1)[2] === '200' ? OK : FAILED);
  node.calls.length = 0;
  await sql(change('200'));
  await refreshed();
  expect(node.calls.sort()).toEqual([['htable.delete', 'routes', '200'], ALL]);
  expect(await json('refresh', 'all')).toMatchObject({ exit: 0, unanswered: 0, refused: 0 });
  expect(node.calls.slice(2)).toEqual([ALL]);
});

test('a daemon of 0b43e4d leaves a held refresh alone, and sends it after a commit', async () => {
  const { node, sql, held, running, written, refreshed } = await refusing({ command: DELETE });
  await sql(change());
  await held(1);
  await running.stop();
  node.answer = async () => OK;
  stopping(await startDaemon(writeConfig(written), { cli: oldRelease('0b43e4d') }));
  await sql(change('200'));
  await node.called(4);
  await sql(change());
  await refreshed();
  expect(node.calls.slice(3).map(([, , did]) => did)).toEqual(['200', '100']);
});

test('the operator lists, retries and drops, node by node', async () => {
  const { nodes, sql, held, run, json, running, waiting } = await refusing({ command: DELETE }, 2);
  const [first, second] = nodes.map(({ url }) => ['--node', new URL(url).host]);
  await sql(change());
  await held(2);
  expect(await run('refresh', ...first)).toMatchObject({
    code: 3,
    stdout: `${nodes[0].name}  htable.delete routes 100  held  Reload Failed\n`,
  });
  expect(await json('refresh', 'retry', ...first)).toMatchObject({ exit: 3, unanswered: 0, refused: 1 });
  nodes[0].answer = async () => OK;
  expect(await json('refresh', 'retry', ...first)).toMatchObject({ exit: 0, refused: 0 });
  expect(nodes[1].calls.length).toBe(3);

  expect(await json('refresh', 'all')).toMatchObject({ exit: 3, skipped: 2 });
  expect(await json('refresh', 'drop', '--table', 'other')).toMatchObject({
    exit: 1,
    error: expect.stringContaining(`routes on ${nodes[0].name}`),
  });
  expect(await json('refresh', 'drop', ...first)).toEqual({ exit: 0, dropped: 0 });
  expect(await json('refresh', 'drop', ...second)).toEqual({ exit: 0, dropped: 1 });
  expect(await json('refresh')).toEqual({ exit: 0, refused: [] });

  // What was queued again has not been refused yet, and may hold a newer change.
  await sql(change());
  await until(() => sql.value('select bool_and(refused) from mcd.refreshes'));
  await running.stop();
  expect(await json('refresh', 'retry', '--timeout', '0')).toMatchObject({ exit: 3, unanswered: 1 });
  expect([await json('refresh', 'drop'), await waiting()]).toEqual([{ exit: 0, dropped: 0 }, 1]);
});
