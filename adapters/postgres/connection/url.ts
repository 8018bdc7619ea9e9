// libpq's URLs. node-postgres takes one host, so each of several gets a URL of its own.
import { SetupError } from '../../../src/common/errors.js';
import { reread } from '../../../src/config/rotation.js';

const TARGETS = ['any', 'read-write', 'primary', 'read-only', 'standby', 'prefer-standby'] as const;
/** A value of `target_session_attrs`. */
export type Target = (typeof TARGETS)[number];

export interface Host {
  /** For messages, which must not show `url`. */
  name: string;
  url: string;
}

const URL_PARTS = /^(postgres(?:ql)?:\/\/)([^/?#]*@)?([^/?#]*)([^?]*)\??(.*)$/is;
const HOST_AND_PORT = /^(?:\[(.*)\]|([^:]*))(?::(.*))?$/s;

export const unusableUrl = (reason: string) => new SetupError(`postgres.url cannot be used: ${reason}`);

/** Undefined for a URL with one host. No error quotes the URL, as any part of a mistyped one may be the password. */
export function splitHosts(url: string): { hosts: Host[]; target: Target } | undefined {
  const [, scheme, login = '', authority = '', path = '', query = ''] = URL_PARTS.exec(url) ?? [];
  const parameters = new URLSearchParams(query);
  const last = (name: string) => parameters.getAll(name).at(-1) || undefined;
  if (!(last('host') ?? authority).includes(',') && !last('port')?.includes(',')) return undefined;
  if (/^[^=]*@/.test(`${path}?${query}`))
    throw unusableUrl('it has an @ after the hosts; percent-encode the password');

  const written = authority.split(',').map((entry) => HOST_AND_PORT.exec(entry) ?? []);
  const names = last('host')?.split(',') ?? written.map(([, ipv6, name]) => decode(ipv6 ?? name ?? ''));
  const ports = last('port')?.split(',') ?? written.map(([, , , port]) => port ?? '');
  if (names.includes('')) throw unusableUrl('its list of hosts has an empty or malformed entry');
  if (ports.length !== 1 && ports.length !== names.length)
    throw unusableUrl(`it has ${ports.length} ports for ${names.length} hosts`);
  if (!ports.every((port) => /^\d*$/.test(port) && Number(port) <= 65_535))
    throw unusableUrl('a port is not a number up to 65535; an IPv6 address goes in brackets');
  const target = TARGETS.find((known) => known === (last('target_session_attrs') ?? 'any'));
  if (!target) throw unusableUrl(`target_session_attrs must be one of ${TARGETS.join(', ')}`);

  const others = query.split('&').filter((pair) => pair && !/^(host|port)=/.test(pair));
  const hosts = names.map((name, at) => {
    const port = ports[ports.length === 1 ? 0 : at];
    const place = [`host=${name.replace(/[%&#+]/g, encodeURIComponent)}`, `port=${port}`];
    return {
      name: `${name.includes(':') ? `[${name}]` : name}${port && `:${port}`}`,
      url: `${scheme}${login}${path || '/'}?${[...others, ...place].join('&')}`,
    };
  });
  return { hosts, target };
}

/** Splits the named parameters off a URL. Of two with one name, the last counts. */
export function takeParameters<Name extends string>(url: string, names: readonly Name[]) {
  const [, base = '', query = ''] = /^([^?#]*)\??([^#]*)/.exec(url) ?? [];
  const taken: Partial<Record<Name, string>> = {};
  const kept = query.split('&').filter((pair) => {
    const [[key, value] = []] = new URLSearchParams(pair);
    const name = names.find((known) => known === key);
    if (name) taken[name] = value;
    return !name;
  });
  if (Object.keys(taken).length === 0) return { taken, rest: url };
  return { taken, rest: kept.length > 0 ? `${base}?${kept.join('&')}` : base };
}

export function isSocket(url: string): boolean {
  const host = takeParameters(url, ['host']).taken.host || URL_PARTS.exec(url)?.[3];
  return /^(\/|%2f|socket:)/i.test(host ?? url);
}

/**
 * The URL with the login that its `${file:...}` holds now. Any other change waits for a reload, or the connections
 * of one process could be to two databases.
 */
export function withCurrentLogin(url: string): string {
  const current = reread(url);
  return withoutLogin(current) === withoutLogin(url) ? current : url;
}

const withoutLogin = (url: string) =>
  takeParameters(url, ['user', 'password']).rest.replace(/\/\/[^/?#]*@/, '//');

function decode(text: string): string {
  try {
    return decodeURIComponent(text);
  } catch {
    throw unusableUrl('a host has a stray %');
  }
}
