// The addresses at which switches take commands.
import { type Endpoint, formatEndpoint, parseEndpoint } from '../common/endpoint.js';
import { percentDecode } from '../common/percent.js';

export const SWITCH_KINDS = ['kamailio', 'asterisk', 'freeswitch'] as const;
export type SwitchKind = (typeof SWITCH_KINDS)[number];

/** A URL, or its parts, for a password that a URL would have to encode. */
export type WrittenNode = string | { address: string; username?: string; password?: string };

export interface SwitchNode extends Endpoint {
  kind: SwitchKind;
  /** Such as `asterisk 10.0.0.5:5038`. It is safe to print. */
  name: string;
  tls: boolean;
  /** Of Kamailio's JSON-RPC, with any query. */
  path: string;
  username?: string;
  password?: string;
}

/** The port of each scheme. The first is the default. */
const SCHEMES: Record<SwitchKind, Record<string, number>> = {
  kamailio: { http: 80, https: 443 },
  asterisk: { ami: 5038, tcp: 5038, tls: 5039 },
  freeswitch: { esl: 8021, tcp: 8021 },
};

/** Only Kamailio has a path, so elsewhere a password may hold a slash. FreeSWITCH has no user. */
const ADDRESSES: Record<SwitchKind, RegExp> = {
  kamailio: /^(?:([a-z]+):\/\/)?(?:([^:/]*)(?::(.*))?@)?([^@/]+)(\/[!-?A-~]*)?$/is,
  asterisk: /^(?:([a-z]+):\/\/)?(?:([^:]*):(.*)@)?([^@/]+)\/?$/is,
  freeswitch: /^(?:([a-z]+):\/\/)?(?:():?(.*)@)?([^@/]+)\/?$/is,
};

/** Throws an Error that says what is wrong, without quoting the address. */
export function parseSwitchNode(kind: SwitchKind, written: WrittenNode): SwitchNode {
  const { address, ...given } = typeof written === 'string' ? { address: written } : written;
  const schemes = Object.keys(SCHEMES[kind]);
  const [, prefix = schemes[0], username, password, hostAndPort = '', path = ''] =
    ADDRESSES[kind].exec(address.trim()) ?? [];
  const scheme = prefix?.toLowerCase() ?? '';
  if (!schemes.includes(scheme)) throw new Error(`the scheme must be ${schemes.join(' or ')}`);
  const endpoint = parseEndpoint(hostAndPort.toLowerCase(), SCHEMES[kind][scheme]);
  const decode = (text?: string) =>
    text ? percentDecode(Buffer.from(text).toString('latin1')).toString() : undefined;
  const login = {
    username: given.username ?? decode(username),
    password: given.password ?? decode(password),
  };
  if (/[\r\n\0]/.test(`${login.username}${login.password}`))
    throw new Error('a login must be one line of text');
  const place = kind === 'kamailio' ? path || '/RPC' : '';
  return {
    kind,
    name: `${kind} ${formatEndpoint(endpoint)}${place.replace(/\?.*/, '')}`,
    ...endpoint,
    tls: scheme === 'https' || scheme === 'tls',
    path: place,
    ...login,
  };
}
