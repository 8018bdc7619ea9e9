// Who may run an action, among the peers that `allow` admits.
import { createHash, timingSafeEqual } from 'node:crypto';
import { Refusal } from './refusal.js';
import type { HttpRequest } from './request.js';

export interface AccessOptions {
  /** If given, a request must have it as a bearer token, or as the password of any user. */
  secret?: string;
  /** PEM text or files. If given, TLS is required. */
  tls?: { cert: string; key: string };
  /** Domain names by which peers may call a listener that has neither a secret nor TLS. */
  hosts?: readonly string[];
}

/** Not Sec-Fetch-Mode, which Node's own fetch sends. */
const BROWSER_HEADERS = ['origin', 'referer', 'sec-fetch-site', 'sec-fetch-dest'];
/** An address, or a name without a dot: nobody on the Internet decides where those lead. */
const LOCAL_HOST = /^(?:[\d.]+|\[[\da-f:.]+\]|[\w-]*)(?::\d+)?$/i;

export const NO_SECRET = new Refusal(401, 'the secret is missing or wrong', {
  'WWW-Authenticate': 'Basic realm="mcdbridge"',
});

/** FreeSWITCH, among others, sends a password only after it has been asked for one. */
export function needsChallenge({ headers }: HttpRequest, { secret }: AccessOptions): boolean {
  return secret !== undefined && headers.authorization === undefined && !isFromBrowser(headers);
}

/** Throws a Refusal unless the request may go on. */
export function checkAccess({ headers }: HttpRequest, { secret, tls, hosts }: AccessOptions): void {
  if (isFromBrowser(headers)) throw new Refusal(403, 'requests from browsers are refused');

  if (secret !== undefined) {
    if (!sameSecret(secretIn(headers.authorization), secret)) throw NO_SECRET;
  } else if (!tls && !isOwnHost(headers.host ?? '', hosts)) {
    // DNS rebinding: a page whose domain now leads here may set its own User-Agent, but not its Host.
    throw new Refusal(403, 'actions.hosts does not list this host name');
  }
}

function isFromBrowser(headers: HttpRequest['headers']): boolean {
  // Over plain HTTP, a page can have a browser send a GET with none of those headers.
  return BROWSER_HEADERS.some((name) => name in headers) || /^Mozilla\//.test(headers['user-agent'] ?? '');
}

function isOwnHost(host: string, listed: readonly string[] = []): boolean {
  if (LOCAL_HOST.test(host)) return true;
  const name = host.replace(/\.?(:\d+)?$/, '').toLowerCase();
  return listed.some((each) => each.toLowerCase() === name);
}

function secretIn(authorization = ''): string {
  const [, scheme = '', token = ''] = /^(bearer|basic) +(\S+)$/i.exec(authorization) ?? [];
  if (scheme.toLowerCase() !== 'basic') return token;
  const login = Buffer.from(token, 'base64').toString();
  return login.slice(login.indexOf(':') + 1);
}

/** By digest, so that the time taken tells nothing of the secret, not even its length. */
function sameSecret(given: string, secret: string): boolean {
  const digest = (text: string) => createHash('sha256').update(text).digest();
  return timingSafeEqual(digest(given), digest(secret));
}
