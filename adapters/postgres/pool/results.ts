// A result is cached as PostgreSQL sent it, and parsed anew for each caller, by that caller's parsers.
import pg from 'pg';
import { keyBytes } from '../../../src/client/placement/keys.js';
import type { ByteString } from '../../../src/common/bytes.js';
import type { Request } from './statements.js';

/** For pg, so that it leaves each value as text. */
export const AS_TEXT = { rowMode: 'array', types: { getTypeParser: () => String } } as const;

type Field = [
  name: string,
  tableID: number,
  columnID: number,
  dataTypeID: number,
  size: number,
  modifier: number,
];

/** The part of pg's Result that its types leave out. */
interface Builder extends pg.QueryResult {
  addFields(fields: pg.FieldDef[]): void;
  parseRow(row: (string | null)[]): pg.QueryResultRow;
  addCommandComplete(message: { text: string }): void;
}

const Result = pg.Result as unknown as new (
  rowMode: string | undefined,
  types: pg.CustomTypesConfig,
) => Builder;

/** pg's own class, which it does not export. */
let FieldClass: (new (...field: [...Field, format: string]) => pg.FieldDef) | undefined;

export function noteFieldClass({ fields }: pg.QueryResult): void {
  FieldClass ??= fields[0]?.constructor as typeof FieldClass;
}

/** This is part of the stored format. */
export function encodeResult({ fields, rows }: pg.QueryResult): ByteString {
  const described = fields.map(
    (field): Field => [
      field.name,
      field.tableID,
      field.columnID,
      field.dataTypeID,
      field.dataTypeSize,
      field.dataTypeModifier,
    ],
  );
  return keyBytes(JSON.stringify([described, rows]));
}

export function decodeResult(
  body: ByteString,
  { rowMode, types }: Request,
  fallback: pg.CustomTypesConfig,
): pg.QueryResult {
  const json = /[\x80-\xff]/.test(body) ? Buffer.from(body, 'latin1').toString() : body;
  const [fields, rows]: [Field[], (string | null)[][]] = JSON.parse(json);
  const result = new Result(rowMode, types ?? fallback);
  result.addFields(
    fields.map((field) => new (FieldClass as NonNullable<typeof FieldClass>)(...field, 'text')),
  );
  for (const row of rows) result.rows.push(result.parseRow(row));
  result.addCommandComplete({ text: `SELECT ${rows.length}` });
  return result;
}
