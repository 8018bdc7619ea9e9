import { BlockList, isIP } from 'node:net';
import { type Endpoint, parseEndpoint } from './endpoint.js';

const familyOf = (address: string) => (isIP(address) === 6 ? 'ipv6' : 'ipv4');

/** A test for peers, from addresses and CIDR ranges. Throws an Error that says what is wrong. */
export function parseAllowList(ranges: readonly string[]): (address: string) => boolean {
  const allowed = new BlockList();
  for (const range of ranges) {
    const [, address = '', prefix] = /^([^/]+)(?:\/(\d{1,3}))?$/.exec(range.trim()) ?? [];
    const bits = isIP(address) === 6 ? 128 : 32;
    if (!isIP(address) || Number(prefix) > bits)
      throw new Error('expected an address or a range such as 192.0.2.0/24');
    allowed.addSubnet(address, Number(prefix ?? bits), familyOf(address));
  }
  return (address) => allowed.check(address, familyOf(address));
}

const inLoopbackRange = parseAllowList(['127.0.0.0/8', '::1']);

export function isLoopback(host: string): boolean {
  return host === 'localhost' || inLoopbackRange(host);
}

/** A bare port means loopback. */
export function parseListenAddress(text: string): Endpoint {
  return parseEndpoint(/^\d+$/.test(text) ? `127.0.0.1:${text}` : text);
}

/** Whether a connection to `target` would end at `bound`, as far as the two spellings show. */
export function reaches(target: Endpoint, bound: Endpoint): boolean {
  const local = ['localhost', '127.0.0.1'];
  const anywhere = bound.host === '0.0.0.0' || bound.host === '::';
  const sameHost =
    target.host === bound.host || (local.includes(target.host) && (anywhere || local.includes(bound.host)));
  return sameHost && target.port === bound.port;
}
