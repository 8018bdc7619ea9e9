import type { ByteString } from '../../src/common/bytes.js';
import { Result } from '../../src/dialplan/results.js';
import type { Refusal } from './refusal.js';

/** Any other result is a failure of memcached or of a query. Only "no value" is ever 404. */
const STATUSES = new Map<number, number>([
  [Result.SUCCESS, 200],
  [Result.NOT_FOUND, 404],
  [Result.NOT_STORED, 409],
  [Result.LIMIT_REACHED, 429],
  [Result.NOT_PLAIN_TEXT, 422],
  [Result.BAD_INCREMENT, 400],
  [Result.VALUE_TOO_LONG, 413],
  [Result.KEY_TOO_LONG, 400],
  [Result.BAD_ARGUMENT, 400],
]);

export interface HttpResponse {
  status: number;
  headers: Record<string, string | number>;
  body: ByteString;
}

export function resultResponse(result: number, value: ByteString): HttpResponse {
  const headers = {
    'Mcd-Result': result,
    'Content-Length': value.length,
    'Content-Type': 'text/plain; charset=utf-8',
    'Cache-Control': 'no-store',
  };
  return { status: STATUSES.get(result) ?? 503, headers, body: value };
}

/** The body stays empty, so that a switch that ignores the status never takes an error for a value. */
export function refusalResponse({ status, result, message, headers }: Refusal): HttpResponse {
  return {
    status,
    headers: { ...resultResponse(result, '').headers, 'Mcd-Error': message, ...headers },
    body: '',
  };
}
