// Writes the trigger functions that record a table's changed rows in mcd.changes. They know which columns to compare
// and which to pass on, and nothing of the lookups that need those.
import type { Column, Table } from '../../analysis/tables.js';
import { MAX_LINK_LENGTH } from '../../formats/changes.js';
import { CANONICAL_STYLE, textOf } from '../../formats/key-style.js';
import { MAX_KEYS_BY_NAME, type TableDependency } from '../../formats/rules.js';
import {
  columnValue,
  field,
  literal,
  op,
  type TriggerFunction,
  type TriggerKind,
  utf8,
  WAKE_INVALIDATOR,
} from './sql-pieces.js';

/** A longer record is left out, and so retires the table's lookups. */
const MAX_RECORD_BYTES = 4 * 1024 * 1024;
/** With more columns than this, one comparison of them all comes before one for each. */
const FEW_COLUMNS = 2;
/** How many rows of a bulk write are read, if every one of them has changed. */
const SAMPLE = 1000;
const TEXT = 'pg_catalog.text';

/** SQL for a column of one row, by the column's name. */
type Row = (column: string) => string;

export function changeFunctions(
  table: Table,
  dependencies: TableDependency[],
  tag: string,
  encoding: string,
): Record<TriggerKind, TriggerFunction> {
  const among = (names: string[]) => table.columns.filter(({ name }) => names.includes(name));
  const compared = among(dependencies.flatMap(({ columns }) => columns ?? []));
  const links = among(dependencies.flatMap(({ sources }) => sources));
  const countsEveryUpdate = dependencies.some(({ columns }) => !columns);
  const inputs = inputsOf([...compared, ...links]);

  const version = (mask: string, row: Row) =>
    `array[${[mask, ...links.map((link) => linkText(link, row))].join(', ')}]`;
  const json = (value: string) => `pg_catalog.to_json(${value})::${TEXT}`;
  const NO_MASK = `null::${TEXT}`;

  /** Runs `then` with the row's two versions as JSON, if the update matters. */
  const ifUpdated = (was: Row, is: Row, then: (versions: string) => string) => {
    const masking = `mask := pg_catalog.concat(${["''", ...compared.map((column) => isSame([column], was, is))].join(', ')})`;
    const noting = then(json(`array[${version('mask', was)}, ${version('mask', is)}]`));
    if (countsEveryUpdate) return `${masking}; ${noting}`;
    if (compared.length > FEW_COLUMNS)
      return `if not ${isSame(compared, was, is)} then ${masking}; ${noting}; end if`;
    return `${masking}; if mask${op('<>')}'${'t'.repeat(compared.length)}' then ${noting}; end if`;
  };

  const [ofPairWas, ofPairIs] = ['o', 'n'].map(
    (side): Row =>
      (name) =>
        `pair.${side}${inputs.indexOf(name)}`,
  ) as [Row, Row];
  const pairFields = ['o', 'n'].flatMap((side) =>
    inputs.map((name, at) => `${field(side, name)} as ${side}${at}`),
  );
  const cursor = (rows: string) =>
    `select ${['true', ...inputs.map((name) => field('r', name))].join(', ')} from ${rows} r`;

  // Transition tables list old and new rows in the same order. Two cursors pair them without holding them in memory.
  // A session keeps its plans, so one that was made for a bulk write would be compiled anew for each small one.
  const update = `select ${['exists (select from old_rows offset 1) as many', ...pairFields].join(', ')}
    into pair from old_rows o, new_rows n limit 1;
    if not found then return null; end if;
    if not pair.many then
      ${ifUpdated(ofPairWas, ofPairIs, (versions) => `versions := ${versions}`)};
    else
      jit := pg_catalog.current_setting('jit');
      ignored := pg_catalog.set_config('jit', 'off', true);
      open olds no scroll for ${cursor('old_rows')};
      open news no scroll for ${cursor('new_rows')};
      ignored := pg_catalog.set_config('jit', jit, true);
      perform from old_rows offset ${MAX_KEYS_BY_NAME} limit 1;
      bulk := found;
      loop
        fetch olds into was;
        exit when not found;
        fetch news into becomes;
        ${ifUpdated(
          named('was'),
          named('becomes'),
          (versions) => `counted := counted${op('+')}1;
          -- A bulk write whose first ${SAMPLE} rows have all changed is not read to the limit.
          if bulk and counted${op('=')}${SAMPLE} and seen${op('=')}${SAMPLE - 1} then counted := ${MAX_KEYS_BY_NAME + 1}; end if;
          exit when counted${op('>')}${MAX_KEYS_BY_NAME};
          parts[counted] := pg_catalog.left(pg_catalog.substr(${versions}, 2), -1)`,
        )};
        seen := seen${op('+')}1;
      end loop;
      close olds;
      close news;
      if counted${op('>')}0 then versions := pg_catalog.concat('[', pg_catalog.array_to_string(parts, ','), ']'); end if;
    end if`;

  const whole = (
    rows: string,
  ) => `select pg_catalog.count(*), ${json('pg_catalog.array_agg(version)')} into counted, versions
    from (select ${version(NO_MASK, named('r'))} from ${rows} r limit ${MAX_KEYS_BY_NAME + 1}) limited (version);
    if counted${op('=')}1 then counted := 0; end if`;

  const counter = literal(`mcd.changed_${tag}`);
  const countedSoFar = `pg_catalog.concat('0', pg_catalog.current_setting(${counter}, true))::pg_catalog.int4`;
  const row = `if ${countedSoFar}${op('>')}${MAX_KEYS_BY_NAME} then return null; end if;
    counted := 1;
    if tg_op${op('=')}'UPDATE' then ${ifUpdated(named('old'), named('new'), (versions) => `versions := ${versions}`)};
    elsif tg_op${op('=')}'INSERT' then versions := ${json(`array[${version(NO_MASK, named('new'))}]`)};
    else versions := ${json(`array[${version(NO_MASK, named('old'))}]`)};
    end if`;

  const header = JSON.stringify([compared, links].map((columns) => columns.map(({ name }) => name))).slice(
    0,
    -1,
  );
  const types = among(inputs).map(({ type }) => type);
  // The texts of some types depend on settings.
  const settings = links.some(({ styled }) => styled)
    ? ['search_path = pg_catalog, pg_temp', ...CANONICAL_STYLE]
    : [];
  const around = (reading: string, variables: string[] = []): TriggerFunction => ({
    statements: [],
    settings,
    body: `
-- Generated by "mcdbridge install", for columns of the types ${JSON.stringify(types)}.
#variable_conflict use_column
declare
  ${[`versions ${TEXT}`, `mask ${TEXT}`, `ignored ${TEXT}`, 'counted pg_catalog.int4 := 0', ...variables].join(';\n  ')};
begin
  -- This block writes nothing, since it would then use up a subtransaction id.
  begin
    ${reading};
    if versions is null then return null; end if;
    versions := case when pg_catalog.octet_length(versions)${op('<=')}${MAX_RECORD_BYTES}
      then pg_catalog.concat(${literal(`${header},`)}, versions, ']') end;
    -- Single-row statements are not counted. Past the limit, one record stands for the rest of the transaction.
    if counted${op('>')}0 then
      if ${countedSoFar}${op('>')}${MAX_KEYS_BY_NAME} then return null; end if;
      counted := pg_catalog.set_config(${counter}, (${countedSoFar}${op('+')}counted)::${TEXT}, true);
      if counted${op('>')}${MAX_KEYS_BY_NAME} then versions := null; end if;
    end if;
    ${probe(encoding)};
  exception when others then
    -- After a migration that this does not fit, the write goes ahead, and counts as a change to every row.
    versions := null;
    begin ${probe(encoding)}; exception when others then return null; end;
  end;
  insert into mcd.changes (id, relation, record)
  values (pg_catalog.nextval('mcd.outbox_id_seq'), ${literal(table.name)}, ${utf8('versions', encoding)});
  ${WAKE_INVALIDATOR}
  return null;
end
`,
  });

  return {
    insert: around(whole('new_rows')),
    delete: around(whole('old_rows')),
    update: around(update, [
      ...['pair', 'was', 'becomes'].map((name) => `${name} pg_catalog.record`),
      ...['olds', 'news'].map((name) => `${name} pg_catalog.refcursor`),
      `parts ${TEXT}[]`,
      `jit ${TEXT}`,
      'bulk pg_catalog.bool',
      'seen pg_catalog.int8 := 0',
    ]),
    row: around(row),
    // The invalidator relies on a transaction having its id before it draws that of a row.
    truncate: around(`versions := pg_catalog.pg_current_xact_id(); counted := ${MAX_KEYS_BY_NAME + 1}`),
  };
}

const named =
  (row: string): Row =>
  (name) =>
    field(row, name);

/** A trigger has to compute a virtual column from the others. */
const inputsOf = (columns: Column[]) => [
  ...new Set(columns.flatMap(({ name, virtual }) => virtual?.inputs ?? name)),
];

/** Compares bytes, which is right for any type, and runs no cast or operator of anybody's. */
function isSame(columns: Column[], was: Row, is: Row): string {
  const images = [was, is].map((row) => `row(${inputsOf(columns).map(row).join(', ')})`);
  return `pg_catalog.record_image_eq(${images.join(', ')})`;
}

function linkText(column: Column, row: Row): string {
  return `pg_catalog.left(${textOf(columnValue(column, row), column.baseType)}, ${MAX_LINK_LENGTH + 1}) collate pg_catalog."C"`;
}

/** Fails if a schema tool has dropped what the insert needs, and otherwise keeps it from being dropped. */
function probe(encoding: string): string {
  const converting = encoding === 'UTF8' ? '' : `, mcd.utf8('')`;
  return `perform 'mcd.outbox_id_seq'::pg_catalog.regclass${converting} from mcd.changes where false`;
}
