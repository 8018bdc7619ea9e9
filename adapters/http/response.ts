import { STATUS_CODES } from 'node:http';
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

export const CONTINUE = 'HTTP/1.1 100 Continue\r\n\r\n';

export function formatResult(result: number, value: ByteString, keepAlive: boolean): ByteString {
  return format(STATUSES.get(result) ?? 503, result, keepAlive, [], value);
}

/** The body stays empty, so that a switch that ignores the status never takes an error for a value. */
export function formatRefusal({ status, result, message, headers }: Refusal, keepAlive = false): ByteString {
  return format(status, result, keepAlive, [`Mcd-Error: ${message}`, ...headers], '');
}

function format(
  status: number,
  result: number,
  keepAlive: boolean,
  headers: string[],
  body: ByteString,
): ByteString {
  let head =
    `HTTP/1.1 ${status} ${STATUS_CODES[status]}\r\nMcd-Result: ${result}\r\nContent-Length: ${body.length}\r\n` +
    'Content-Type: text/plain; charset=utf-8\r\nCache-Control: no-store\r\n';
  for (const header of headers) head += `${header}\r\n`;
  if (!keepAlive) head += 'Connection: close\r\n';
  return `${head}\r\n${body}`;
}
