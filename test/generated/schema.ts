// Random tables and changes to them. Values are few, so that rows join, repeat and collide.
import { OTHER_COLLATION } from '../rig/postgres-binaries.js';
import type { seeded } from '../rig/random.js';

export type Random = ReturnType<typeof seeded>;

export const NUMBERS = ['1', '2', '3', '4'];
export const TEXTS = ['x', 'X', 'y:"', '1'];
/** Each writes only its own rows, so that transactions overlap and never wait for each other. */
export const WRITERS = 3;

const NUMBER_TYPES = ['int', 'int', 'int', 'bigint', 'smallint', 'amount'];
const TEXT_TYPES = [
  ['text', 'varchar(9)', 'label'],
  ['citext'],
  ['text', `text collate ${OTHER_COLLATION}`],
  ['char(4)'],
];
const PREFIX_TYPES = ['text', 'bigint', 'varchar(9)', 'numeric(9, 1)', 'char(6)'];
const TABLE_NAMES = ['t', '"T {1} (x"', 'other.t', '"select"', '"ü\\ \'"', 'new_rows'];
const COLUMN_NAMES = [
  ['a', 'b', 's', 'v'],
  ['k', '"c0"', '":varno 1"', '"Weight }"'],
  ['"order"', '"<>"', 'queued', '"a""b"'],
];

export type Schema = ReturnType<typeof generateSchema>;

/** All tables have the same columns: two numbers to join by, a text and a payload. `routes` also has a prefix. */
export function generateSchema(random: Random, seed: number) {
  const [a, b, s, v] = random.pick(COLUMN_NAMES);
  const textTypes = TEXT_TYPES[seed % TEXT_TYPES.length];
  const numberTypes = seed % 3 === 0 ? ['numeric', 'numeric(4, 1)', 'numeric', 'int'] : NUMBER_TYPES;
  const prefixType = PREFIX_TYPES[seed % PREFIX_TYPES.length];
  const numericPrefixes = /^(bigint|numeric)/.test(prefixType);
  const tables = TABLE_NAMES.toSpliced(random.below(TABLE_NAMES.length - 1), 2);

  const orNull = (value: string) => (random.below(9) ? value : 'null');
  const number = () => orNull(random.pick(NUMBERS) + random.pick(['', '', '.0', '.00']));
  const prefix = () => random.times(1 + random.below(3), () => random.pick(['1', '9'])).join('');
  const valuesOf = (table: string): Record<string, () => string> => ({
    [a]: number,
    [b]: number,
    [s]: () => orNull(`'${random.pick(TEXTS)}'`),
    [v]: () => orNull(String(random.below(100))),
    note: () => String(random.below(100)),
    ...(table === 'routes' && {
      prefix: () => orNull(numericPrefixes || random.below(9) ? `'${prefix()}'` : `''`),
    }),
  });

  function insert(table: string, writer: number, count: number): string {
    const values = valuesOf(table);
    const row = () => `(${writer}, ${Object.values(values).map((make) => make())})`;
    const rows = random.times(count, row);
    if (random.below(5) === 0) rows.push(rows[0]);
    return `insert into ${table} (writer, ${Object.keys(values)}) values ${rows}`;
  }

  const fill = (table: string) => random.times(WRITERS, (writer) => insert(table, writer, 2)).join('; ');

  function create(table: string, at: number): string {
    const columns = `id serial, writer int, dropped int, ${a} ${random.pick(numberTypes)}, ${b} ${random.pick(numberTypes)},
      ${s} ${random.pick(textTypes)}, ${v} int, note int${table === 'routes' ? `, prefix ${prefixType}` : ''}`;
    const partitions = ` partition by list (${a}); create table low${at} partition of ${table} for values in (1, 2);
      create table rest${at} partition of ${table} default`;
    return `create table ${table} (${columns})${random.below(4) ? '' : partitions};
      alter table ${table} drop dropped; ${fill(table)}; analyze ${table}`;
  }

  function change(writer: number): string {
    const table = random.pick([...tables, 'routes']);
    const values = Object.entries(valuesOf(table));
    const set = ([column, make] = random.pick(values)) => `${column} = ${make()}`;
    const own = `writer = ${writer}`;
    const one = `id = (select id from ${table} where ${own} order by md5(id || '${random.below(99)}') limit 1)`;
    return random.pick([
      () => insert(table, writer, 1),
      () => `delete from ${table} where ${one}`,
      () => `update ${table} set ${set()} where ${one}`,
      () => `update ${table} set ${set()} where ${one}`,
      () => `update ${table} set ${v} = ${random.below(100)} where ${one}`,
      () => `update ${table} set ${values.map(set)} where ${one}`,
      () => `update ${table} set ${a} = ${b}, ${b} = ${a} where ${own}`,
      () => `update ${table} set ${a} = 5 - ${a} where ${own}`,
      () => `with gone as (delete from ${table} where ${one}) ${insert(table, writer, 1)}`,
    ])();
  }

  function truncate(): string {
    const table = random.pick([...tables, 'routes']);
    return `truncate ${table}; ${fill(table)}`;
  }

  const sql = [
    'create extension citext; create schema other; create domain amount as int; create domain label as text',
    ...[...tables, 'routes'].map(create),
  ].join(';\n');
  return {
    sql,
    tables,
    columns: { a, b, s, v },
    citext: textTypes[0] === 'citext',
    numericPrefixes,
    change,
    truncate,
  };
}
