// Spot checks as they run by themselves, in programs beside a daemon.
import { expect, test } from 'vitest';
import { PostgresLookupSource } from '../../adapters/postgres/index.js';
import { dumpKeys } from '../../src/client/admin/dump.js';
import { parseServer } from '../../src/client/placement/address.js';
import { Lookups } from '../../src/index.js';
import { until } from '../rig/process.js';
import { bridge, closing, recordingLog } from '../support/fixtures.js';

const schema = `create table hidden (v text); insert into hidden values ('old');
  create function hidden() returns text language plpgsql stable as 'begin return (select v from hidden); end'`;
const lookups = [{ key: 'k:{id}', query: 'select $1 || hidden()', watch: 'auto', reads: { hidden: [] } }];

async function keysOn({ memcached, config }) {
  const keys = [];
  await dumpKeys(parseServer(memcached.address), config.cache, (key) => keys.push(key));
  return keys.join(' ');
}

test.each([
  ['the daemon, which has the same lookups', lookups, 'k:{id}', 0],
  ['the program, if the daemon has other lookups', [], 'other', 1],
])('a hot key is mended by %s', { timeout: 90_000 }, async (_, ofDaemon, label, own) => {
  const rig = await bridge({ schema, watch: [], lookups });
  const daemon = await rig.daemon({ lookups: ofDaemon, listen: { http: 0 } });
  const source = closing(new PostgresLookupSource(rig.config.postgres));
  const program = new Lookups(rig.client, source, rig.config.lookups, { log: recordingLog() });
  const read = async () => String(await program.get(program.match('k:1')));
  const page = async (path: string) =>
    (await fetch(`http://127.0.0.1:${daemon.port('http')}/${path}`)).text();
  const series = `mcdbridge_stale_answers_total{lookup="${label}"}`;
  expect(await page('metrics')).toContain(`${series} 0`);
  // A program checks its own keys until the daemon has said that it will.
  if (own === 0) await until(async () => /spot\S+daemon/.test(await keysOn(rig)), "the daemon's first round");
  await until(() => read().then(() => program.counts.get('k:{id}').hits));
  await rig.sql(`update hidden set v = 'new'`);
  await until(async () => (await read()) === '1new', 'a spot check', 30_000);
  await until(async () => (await page('metrics')).includes(`${series} 1`), 'the metric', 20_000);
  expect(JSON.parse(await page('page/report')).spotChecks).toMatchObject({ stale: 1 });
  expect(program.spotChecks.counts.stale).toBe(own);
});
