import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { parse } from 'yaml';
import { explainLookups } from '../../bridge/explain/explain.js';
import { kamailioSchemas } from '../rig/kamailio.js';
import { until } from '../rig/process.js';
import { automatic } from '../support/auto.js';
import { preloading } from '../support/decks.js';
import { readText } from '../support/docs.js';

/** Runs one section of the page. No recipe may lack an index, or clear a whole lookup. */
async function recipe(heading: string, kamailioFiles: string[], rows: string) {
  const section = readText('docs/recipes.md')
    .split(/^## /m)
    .find((text) => text.startsWith(heading));
  const block = (language: string) =>
    new RegExp(`\`\`\`${language}\n(.*?)\`\`\``, 's').exec(section)?.[1] ?? '';
  const tables = ['standard', ...kamailioFiles].map((name) =>
    readFileSync(join(kamailioSchemas(), `${name}-create.sql`), 'utf8'),
  );
  const rig = await automatic([...tables, block('sql'), rows].join('\n'), parse(block('yaml')).lookups);
  for (const { missingIndexes, tables } of await explainLookups(rig.config))
    expect([missingIndexes, tables.filter(({ clears }) => clears === 'lookup')]).toEqual([[], []]);
  return { ...rig, all: (keys: string[]) => Promise.all(keys.map(rig.read)) };
}

const SUBSCRIBERS = `insert into subscriber (username, domain, ha1) values ('Ann', 'a.example', 'h1'), ('bob', 'a.example', 'h2');`;

test('subscriber', async () => {
  const { all, missed, change } = await recipe("Kamailio's subscriber", ['auth_db'], SUBSCRIBERS);
  const keys = ['ha1:ann@a.example', 'ha1:ANN@A.example', 'ha1:bob@a.example', 'ha1:cy@a.example'];
  expect(await all(keys)).toEqual(['h1', 'h1', 'h2', undefined]);
  await change(`update subscriber set ha1 = 'new' where username = 'Ann'; update subscriber set ha1b = 'unread';
    insert into subscriber (username, domain, ha1) values ('CY', 'a.example', 'h3')`);
  expect([await missed(keys), await all(keys)]).toEqual([keys.toSpliced(2, 1), ['new', 'new', 'h2', 'h3']]);
});

test('dbaliases', async () => {
  const { all, missed, change } = await recipe(
    "Kamailio's dbaliases",
    ['auth_db', 'alias_db'],
    `${SUBSCRIBERS} insert into dbaliases (alias_username, alias_domain, username, domain)
     values ('100', 'a.example', 'Ann', 'a.example'), ('200', 'a.example', 'bob', 'a.example')`,
  );
  const keys = ['alias:100@a.example', 'alias:200@a.example'];
  expect(await all(keys)).toEqual(['Ann@a.example', 'bob@a.example']);
  await change(`delete from subscriber where username = 'Ann'`);
  expect([await missed(keys), await all(keys)]).toEqual([[keys[0]], [undefined, 'bob@a.example']]);
  await change(`update dbaliases set username = 'bob'`);
  expect(await all(keys)).toEqual(['bob@a.example', 'bob@a.example']);
});

test('mtree', async () => {
  const { all, missed, change } = await recipe(
    "Kamailio's mtree",
    ['mtree'],
    `insert into mtree (tprefix, tvalue) values ('49', 'de'), ('4930', 'berlin');
     insert into mtrees (tname, tprefix, tvalue) values ('a', '49', 'x'), ('a', '49', 'y'), ('b', '4930', 'z')`,
  );
  const keys = ['mtree:4930123', 'mtree:4989', 'mtree:33', 'mtrees:a:4930123', 'mtrees:b:4930123'];
  expect(await all(keys)).toEqual(['berlin', 'de', undefined, 'x,y', 'z']);
  expect(await missed(['mtree:4930999', 'mtrees:a:491'])).toEqual([]);
  await change(`delete from mtree where tprefix = '4930'; insert into mtree (tprefix, tvalue) values ('498', 'south');
    update mtrees set tname = 'a'`);
  expect(await all(keys)).toEqual(['de', 'south', undefined, 'z', undefined]);
});

test('least-cost routing, as rates start and end with no write', async () => {
  const { all, missed, change, sql } = await recipe(
    'Least-cost',
    [],
    `insert into carriers values (1, 'alpha'), (2, 'beta');
     insert into rates values ('49', 1, 5), ('49', 2, 4), ('33', 1, 5), ('44', 1, 5)`,
  );
  await change(`insert into rates values
    ('4930', 1, 2, now() + '10 s', null), ('33', 2, 1, now() + '10 s', null), ('44', 2, 1, now(), now() + '10 s')`);
  const keys = ['lcr:4930123', 'lcr:4989', 'lcr:331', 'lcr:441'];
  expect([await all(keys), await missed(keys)]).toEqual([
    ['beta,alpha', 'beta,alpha', 'alpha', 'beta,alpha'],
    [],
  ]);
  await until(() => sql.value('select max(starts_at) < now() from rates'));
  expect([await all(keys), await missed(keys)]).toEqual([
    ['alpha,beta', 'beta,alpha', 'beta,alpha', 'alpha'],
    [],
  ]);
  await change('update carriers set active = false where id = 1');
  expect(await all(keys)).toEqual(['beta', 'beta', 'beta', undefined]);
});

test('number portability, where an absent number needs no query', async () => {
  const rows = `insert into ported select 2125550000 + 7 * n, 'moved' from generate_series(1, 1000) n; insert into ported values ('2125551', 'block')`;
  const rig = await recipe('Number portability', [], rows);
  await preloading(rig, onTestFinished)();
  const keys = ['2125550007', '2125550008', '2125551002', '2125551001', '3105550000'].map(
    (number) => `lrn:${number}`,
  );
  expect([await rig.missed(keys), await rig.all(keys)]).toEqual([
    [],
    ['moved', undefined, 'block', 'moved', undefined],
  ]);
});
