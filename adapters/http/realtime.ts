// Asterisk's res_config_curl. It never looks at the status, and lacks the database drivers' escapes, so we apply those.
import { percentEncode } from '../../src/common/percent.js';
import { ActionError, Result } from '../../src/dialplan/results.js';
import { type Columns, parseRows } from '../../src/dialplan/rows.js';
import type { Protocol } from './endpoint.js';
import { resultResponse } from './response.js';

const WRITES = ['/update', '/store', '/destroy'];

const asStored = (field: string) => field.replaceAll('^', '^5E').replaceAll(';', '^3B');

/** From the first byte above a space to the last. */
const TRIMMED = /[!-\xff](?:.*[!-\xff])?/s;

/** As res_config_pgsql reads a column: split at `;`, trimmed, with `^XX` decoded, and without empty parts. */
function valuesIn(text: string): Buffer[] {
  const decode = (_escape: string, hex: string) => String.fromCharCode(Number.parseInt(hex, 16));
  return Buffer.from(text)
    .toString('latin1')
    .split(';')
    .flatMap((part) => TRIMMED.exec(part) ?? [])
    .map((part) => Buffer.from(part.replace(/\^([0-9a-f]{2})/gi, decode), 'latin1'));
}

function lineOf(row: Columns): string {
  const pairs = row.flatMap(([name, text]) =>
    text ? valuesIn(text).map((value) => `${percentEncode(Buffer.from(name))}=${percentEncode(value)}`) : [],
  );
  return `${pairs.join('&')}\n`;
}

export const REALTIME: Protocol = {
  suffixes: ['/single', '/multi', '/require', ...WRITES],

  answerAlone(suffix) {
    if (suffix === '/require') return resultResponse(Result.SUCCESS, '0');
    if (!WRITES.includes(suffix)) return undefined;
    // Asterisk reads a count of rows, and -1 is its own word for a failure.
    const { headers, body } = resultResponse(Result.NOT_STORED, '-1');
    return { status: 200, headers: { ...headers, 'Mcd-Error': 'realtime is read-only here' }, body };
  },

  /** Every field is a condition. The rows can be tested for a plain equality, but not for one such as `id LIKE`. */
  mayLeave: (field) => !field.includes(' '),
  expectsEntry: true,
  asStored,

  respond(value, suffix, left) {
    const parsed = value ? parseRows(value.toString()) : { rows: [] };
    if (!parsed)
      throw new ActionError(
        Result.FAILURE,
        'the value is no row; select several columns, or a JSON array of rows',
      );
    // Without repeats, a row passes at most one for each of its columns, however long the request is.
    const conditions = [...left].flatMap(([name, all]) =>
      [...new Set(all.map(String))].map((field) => ({ name, wanted: asStored(field) })),
    );
    const has = (row: Columns, name: string, wanted: string) =>
      row.some(([column, text]) => column === name && text === wanted);
    const lines = parsed.rows
      .filter((row) => conditions.every(({ name, wanted }) => has(row, name, wanted)))
      .slice(0, suffix === '/single' ? 1 : undefined)
      .map(lineOf);
    return {
      ...resultResponse(lines.length > 0 ? Result.SUCCESS : Result.NOT_FOUND, lines.join('')),
      status: 200,
    };
  },
};
