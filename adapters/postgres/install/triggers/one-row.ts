// A statement trigger's fast path for the commonest write, that of a single row. Setting up the query that removes
// duplicate keys, and turning JIT off for it, costs such a write about as much as queueing its keys does.
import { parseKeyTemplate } from '../../../../src/common/key-template.js';
import type { Watch } from '../../../../src/config/schema.js';
import { type Change, type Expression, keyExpression, op, utf8 } from './sql-pieces.js';

/** Each key takes an INSERT of its own, so for many keys one query is quicker. */
const MAX_KEYS = 3;

export interface OneRow {
  /** The declarations of what the other two use. */
  variables: string[];
  /** Reads the first row's keys and compared columns. It writes nothing. */
  read: string;
  /** Queues the keys if there was just one row, and otherwise runs `inBulk`. */
  queue: string;
}

/** Queues the same keys as `inBulk`, the `watchStatement` of these watches. Undefined if it would be no quicker. */
export function oneRow(
  watches: Watch[],
  change: Change,
  inBulk: string,
  textOf: (column: string) => Expression,
  encoding: string,
): OneRow | undefined {
  if (watches.flatMap(({ keys }) => keys).length > MAX_KEYS) return undefined;

  // Each field is read into one variable for each source.
  const fields: Expression[] = [];
  const add = (field: Expression) => fields.push(field) - 1;
  const variable = (source: number, field: number) => `text_${source}_${field}`;
  const versions = (field: number) => change.map((_, source) => variable(source, field));
  const keys = watches.flatMap((watch) => {
    const compared = change.length === 2 ? watch.columns?.map(textOf).map(add) : undefined;
    return watch.keys.map((key) => ({ key: add(keyExpression(parseKeyTemplate(key), textOf)), compared }));
  });

  // With a limit and no join, no plan of these is costly enough to be compiled.
  const reads = change.map(({ row, from }, source) => {
    const values = fields.map((field) => field(row));
    const targets = fields.map((_, field) => variable(source, field));
    if (source > 0) return `select ${values.join(', ')} into ${targets.join(', ')}${from} limit 1`;
    return `select exists (select${from} offset 1), ${values.join(', ')} into many, ${targets.join(', ')}${from} limit 1`;
  });

  const dropUnchanged = keys.flatMap(({ key, compared }) => {
    if (!compared) return [];
    // Unlike texts, arrays take two NULLs as equal.
    const rows = change.map(
      (_, source) => `array[${[key, ...compared].map((field) => variable(source, field)).join(', ')}]`,
    );
    return `if ${rows.join(op('='))} then ${versions(key)
      .map((name) => `${name} := null;`)
      .join(' ')} end if`;
  });
  const inserts = keys
    .flatMap(({ key }) => versions(key))
    .map((name, at, all) => {
      const isNew = all.slice(0, at).map((earlier) => `(${name}${op('=')}${earlier}) is not true`);
      return `if ${[`${name}${op('<>')}''`, ...isNew].join(' and ')} then
      insert into mcd.outbox (key) values (${utf8(name, encoding)});
      queued := true;
    end if`;
    });

  return {
    variables: [
      'many pg_catalog.bool',
      ...['jit', ...fields.flatMap((_, field) => versions(field))].map((name) => `${name} pg_catalog.text`),
    ],
    read: reads.join(';\n    '),
    queue: `if many then
    jit := pg_catalog.current_setting('jit');
    ignored := pg_catalog.set_config('jit', 'off', true);
    ${inBulk};
    ignored := pg_catalog.set_config('jit', jit, true);
  else
    ${[...dropUnchanged, ...inserts].join(';\n    ')};
  end if`,
  };
}
