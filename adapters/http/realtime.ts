// Asterisk's res_config_curl. It never looks at the status.
import { ActionError, Result } from '../../src/dialplan/results.js';
import { type Columns, parseRows, toForm } from '../../src/dialplan/rows.js';
import type { Protocol } from './endpoint.js';
import { resultResponse } from './response.js';

const WRITES = ['/update', '/store', '/destroy'];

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

  respond(value, suffix, left) {
    const parsed = value ? parseRows(value.toString()) : { rows: [] };
    if (!parsed)
      throw new ActionError(
        Result.FAILURE,
        'the value is no row; select several columns, or a JSON array of rows',
      );
    const has = (row: Columns, name: string, wanted: Buffer) =>
      row.some(([column, text]) => column === name && text === wanted.toString());
    const lines = parsed.rows
      .filter((row) => [...left].every(([name, all]) => all.every((wanted) => has(row, name, wanted))))
      .slice(0, suffix === '/single' ? 1 : undefined)
      .map((row) => `${toForm(row.filter(([, text]) => text !== undefined))}\n`);
    return {
      ...resultResponse(lines.length > 0 ? Result.SUCCESS : Result.NOT_FOUND, lines.join('')),
      status: 200,
    };
  },
};
