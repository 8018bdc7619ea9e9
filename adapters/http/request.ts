// What we ask of a request beyond what node:http does.
import type { IncomingHttpHeaders, IncomingMessage } from 'node:http';
import type { ByteString } from '../../src/common/bytes.js';
import { Refusal } from './refusal.js';

/** For the head, and again for the body. The longest value takes 12 kB once it is encoded. */
export const MAX_PART_BYTES = 32 * 1024;

/** FreeSWITCH posts all of a channel's variables, its SDP among them, and a batch has many actions. */
const MAX_OTHER_BODY_BYTES = 256 * 1024;

export const maxBodyBytes = ({ url = '' }: IncomingMessage) =>
  /^\/(mcd[a-z]+)?(\?|$)/.test(url) ? MAX_PART_BYTES : MAX_OTHER_BODY_BYTES;

const ABSOLUTE_TARGET = /^https?:\/\/([^/?]*)\/?(.*)$/is;

export interface HttpRequest {
  method: string;
  /** The path and the query string. */
  target: ByteString;
  /** The values of a repeated header are joined with commas. */
  headers: IncomingHttpHeaders;
  body: ByteString;
  keepAlive: boolean;
}

export const tooLong = (status: 413 | 431) =>
  new Refusal(
    status,
    `the head and an action's body may each have ${MAX_PART_BYTES} bytes, and another body ${MAX_OTHER_BODY_BYTES}`,
  );

/** Returns the length that the head gives the body, or 0. Throws a Refusal. */
export function checkHead(message: IncomingMessage): number {
  const { headers, httpVersion } = message;
  if (httpVersion !== '1.1' && httpVersion !== '1.0') throw new Refusal(400, 'not an HTTP/1.1 request line');
  if (httpVersion === '1.1' && headers.host === undefined)
    throw new Refusal(400, 'the Host header is missing');
  if ((headers['transfer-encoding'] ?? 'chunked').toLowerCase() !== 'chunked')
    throw new Refusal(400, 'the length of the body is unclear');
  const length = Number(headers['content-length'] ?? 0);
  if (length > maxBodyBytes(message)) throw tooLong(413);
  return length;
}

export function toRequest(message: IncomingMessage, body: ByteString): HttpRequest {
  const { method = '', url = '', headers, httpVersion } = message;
  const keepAlive = httpVersion === '1.1' && !/\bclose\b/i.test(headers.connection ?? '');
  const [, host, rest] = ABSOLUTE_TARGET.exec(url) ?? [];
  // The host in an absolute target overrides the header.
  return host === undefined
    ? { method, target: url, headers, body, keepAlive }
    : { method, target: `/${rest}`, headers: { ...headers, host }, body, keepAlive };
}

export function pathOf({ target }: HttpRequest): string {
  return target.includes('?') ? target.slice(0, target.indexOf('?')) : target;
}

/** The query string and the body together. */
export function formOf(request: HttpRequest): ByteString {
  const query = request.target.slice(pathOf(request).length + 1);
  return request.body ? `${query}&${request.body}` : query;
}

export function checkMethod({ method }: HttpRequest, ...allowed: string[]): void {
  if (!allowed.includes(method))
    throw new Refusal(405, `use ${allowed.join(' or ')}`, { Allow: allowed.join(', ') });
}
